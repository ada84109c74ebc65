"""The reply readers and the replay store, on the objects that LiteLLM's Router really returns."""

import json

import litellm
import pytest

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.records import Scope
from litellm_context_relay.replay.bound import Accepted
from litellm_context_relay.replay.service import Replay
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.connect import connect
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.wire import read, reply_reader
from litellm_context_relay.wire.reader import plain
from tests.support.fixtures import simulator  # noqa: F401
from tests.support.histories import APIS, TOOLS, raw_items

pytestmark = [pytest.mark.anyio, pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")]

MODELS = {"openai": "openai/gpt-5.5", "anthropic": "anthropic/claude-sonnet-4-5"}
SCOPE = Scope("caller", "coder", "session")
THINKING = {
    "chat": {"reasoning_effort": "low"},
    "responses": {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"]},
    "messages": {"thinking": {"type": "enabled", "budget_tokens": 1024}, "max_tokens": 4096},
}
each_mode = pytest.mark.parametrize("stream", [False, True], ids=["whole", "stream"])


class Bench:
    """A Router over simulated accounts, with the replay steps around each call."""

    def __init__(self, control, prefix, **providers):
        self.control, self.redis = control, connect(None, None)
        keys = Keys("test")
        self.replay = Replay(self.redis, keys, StoredText(self.redis, keys, read_settings(None)))
        self.accounts = {name: Account(prefix + name, name, kind, MODELS[kind]) for name, kind in providers.items()}
        self.router = litellm.Router([self._deployment(account) for account in self.accounts.values()], num_retries=0)

    def _deployment(self, account):
        base = self.control.url + ("/v1" if account.provider == "openai" else "")
        params = {"model": account.model, "api_key": f"sk-sim-{account.id}", "api_base": base}
        return {"model_name": account.group, "litellm_params": params, "model_info": {"id": account.id}}

    def last_call(self, name):
        return self.control.calls(self.accounts[name].id)[-1]

    async def turn(self, name, api, body, call=None):
        account, batch = self.accounts[name], Batch()
        lookup = self.replay.lookup(batch, SCOPE, read(api, body))
        await self.redis.send(batch)
        bound = lookup()
        conv = await self.replay.history(bound) if bound.needs_history(account) else bound.conv
        sent = self.replay.clean(bound, conv, account, "")
        call = call or {"chat": "acompletion", "responses": "aresponses", "messages": "aanthropic_messages"}[api]
        response, reader = await getattr(self.router, call)(**sent.body, model=name), reply_reader(api)
        if body.get("stream"):
            response = [chunk async for chunk in response]
            for chunk in response:
                reader.feed(chunk)
        else:
            reader.whole(response)
        self.replay.remember(batch := Batch(), SCOPE, Accepted(bound, sent, account.id, "", reader.reply), 60)
        await self.redis.send(batch)
        return reader.reply, response


@pytest.fixture
def bench(request, simulator):  # noqa: F811
    return lambda **providers: Bench(simulator, f"{abs(hash(request.node.name))}-", **providers)


def first_request(api, stream):
    body = {"input" if api == "responses" else "messages": [{"role": "user", "content": "Remember FACT-one."}]}
    usage = {"stream_options": {"include_usage": True}} if stream and api == "chat" else {}
    return body | THINKING[api] | usage | {"tools": TOOLS[api][:1], "stream": stream}


def echoed(api, response):
    """The answer as a client would put it in its history."""
    streamed = isinstance(response, list)
    if api == "chat":
        return [plain((litellm.stream_chunk_builder(response) if streamed else response).choices[0].message)]
    if api == "responses":
        if streamed:
            return [plain(event.item) for event in response if event.type == "response.output_item.done"]
        return plain(response.output)
    if not streamed:
        return [{"role": "assistant", "content": plain(response["content"])}]
    blocks = []
    for line in b"".join(response).splitlines():
        event = json.loads(line[5:]) if line.startswith(b"data:") else {"type": ""}
        if event["type"] == "content_block_start":
            blocks.append(event["content_block"])
        elif event["type"] == "content_block_delta":
            for field in event["delta"].keys() - {"type"}:
                blocks[-1][field] = blocks[-1].get(field, "") + event["delta"][field]
    return [{"role": "assistant", "content": blocks}]


@each_mode
@pytest.mark.parametrize("provider", MODELS)
@pytest.mark.parametrize("api", APIS)
async def test_a_reply_is_read_whole_and_its_blobs_are_those_that_come_back(bench, api, provider, stream):
    bench = bench(a=provider, b=provider)
    body = first_request(api, stream)
    reply, response = await bench.turn("a", api, body)
    assert (reply.started, reply.finished, reply.error) == (True, True, None)
    assert reply.input_tokens == bench.last_call("a").tokens and reply.output_tokens

    raw_items(api, body).extend([*echoed(api, response), {"role": "user", "content": "Go on."}])
    answer = read(api, body).items[1:-1]
    assert "".join(reply.text) == "".join(item.text for item in answer) != ""
    assert {blob for item in answer for blob in item.blobs} <= set(reply.blobs)
    assert reply.blobs
    assert (await bench.turn("b", api, body))[0].finished
    assert [call.status for call in bench.control.calls(bench.accounts["b"].id)] == [200]


@each_mode
@pytest.mark.parametrize("provider", MODELS)
@pytest.mark.parametrize("api", APIS)
async def test_a_tool_call_is_content_and_its_id_is_noted(bench, api, provider, stream):
    bench = bench(a=provider)
    bench.control.script([bench.accounts["a"].id], [{"tool_calls": [{"name": "run", "id": "call_abc123"}]}])
    reply, _ = await bench.turn("a", api, first_request(api, stream))
    assert (reply.started, reply.finished, reply.call_ids) == (True, True, ["call_abc123"])


@each_mode
async def test_a_chain_moves_through_native_and_bridged_accounts(bench, stream):
    bench, body = bench(a="openai", b="anthropic", c="openai"), first_request("responses", stream)
    for number, name in enumerate("aabbcca"):
        reply, _ = await bench.turn(name, "responses", body | {"input": f"FACT-{number}."})
        body["previous_response_id"] = reply.id
        assert [bench.last_call(name).text.count(f"FACT-{n}.") for n in range(number + 1)] == [1] * (number + 1)


async def test_the_compact_endpoints_item_is_replaced_on_another_account(bench):
    bench = bench(a="openai", b="openai")
    history = [{"role": "user", "content": "FACT-asked."}, {"role": "assistant", "content": "FACT-answered."}]
    _, response = await bench.turn("a", "responses", {"input": history}, "acompact_responses")
    await bench.turn("b", "responses", {"input": [*plain(response.output), {"role": "user", "content": "Go on."}]})
    assert [bench.last_call("b").text.count(fact) for fact in ("FACT-asked.", "FACT-answered.")] == [1, 1]
