"""Streamed turns on any of the three APIs with no proxy: the fake accounts of `fake_upstream`, under the real joining.

    pool = make_pool(a={}, b={})
    talk = StreamedTalk(pool, "messages", Say("Half of th", breaks_after=3), Say("Half of this."))
    assert (await talk.say()).text == "Half of this."

What the client gets is read with the official SDKs' own stream helpers.
"""

import json
import uuid
from dataclasses import dataclass, field
from types import SimpleNamespace

from anthropic.lib.streaming._beta_messages import accumulate_event
from openai import omit
from openai._models import construct_type
from openai.lib.streaming.chat import ChatCompletionStreamState
from openai.lib.streaming.responses._responses import ResponseStreamState
from openai.types.chat import ChatCompletionChunk
from openai.types.responses import ResponseStreamEvent

from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.demo.simulator import chat, messages, responses_reply
from litellm_context_relay.demo.simulator.model import ModelInput, ModelOutput
from litellm_context_relay.demo.simulator.settings import ScriptedCall
from litellm_context_relay.proxy.calling import rounds
from litellm_context_relay.proxy.calling.round_logs import RoundLogs
from litellm_context_relay.proxy.calling.streams import WatchedStream
from litellm_context_relay.relay.ports import AttemptFailed, Refusal, Request, Sender, Served
from litellm_context_relay.relay.turn import Turn
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.wire.reader import plain
from litellm_context_relay.wire.sse import EventParser, is_error
from tests.support.fake_upstream import Call, FakeUpstream

ERROR_EVENTS = {
    "chat": {"error": {"message": "Overloaded"}},
    "responses": {"type": "error", "error": {"type": "server_error", "code": "x", "message": "Overloaded"}},
    "messages": {"type": "error", "error": {"type": "overloaded_error", "message": "Overloaded"}},
}


@dataclass
class Say:
    """One streamed answer, in deltas of `step` characters."""

    text: str = "Done."
    step: int = 4
    thinks: bool = False
    calls: bool = False
    breaks_after: int | None = None
    """So many events are sent before the break. Negative counts from the end."""
    error_event: bool = False
    """The break is an error event, and not a lost connection."""
    half_event: bool = False
    """On Messages, the connection is lost in the middle of the next event's bytes."""

    def events(self, api, account):
        calls = [ScriptedCall(name="run")] * self.calls
        answer = ModelOutput(account, self.text, calls, input_tokens=50, output_tokens=9)
        answer.pieces = lambda: [self.text[at : at + self.step] for at in range(0, len(self.text), self.step)]
        body = {"model": "m", "include": ["reasoning.encrypted_content"], "stream_options": {"include_usage": True}}
        prompt = ModelInput(thinks=self.thinks)
        if api == "chat":
            reply = chat.whole(body, answer)
            reply["choices"][0]["message"] |= {"reasoning_content": "Hm."} if self.thinks else {}
            stream = chat.stream(body, reply, answer)
        else:
            module = messages if api == "messages" else responses_reply
            stream = module.stream(module.whole(body, prompt, answer), answer)
        events = [*stream.opening, *stream.first, *stream.rest]
        if api == "responses" and self.thinks:
            added = next(at for at, event in enumerate(events) if "item" in event)
            thought = {"type": "response.reasoning_summary_text.delta", "delta": "Hm.", "summary_index": 0}
            events.insert(added + 1, thought | {"item_id": events[added]["item"]["id"], "output_index": 0})
        return [event | {"sequence_number": n} for n, event in enumerate(events)] if api == "responses" else events

    async def stream(self, api, account):
        events = self.events(api, account)
        sent = events[: self.breaks_after]
        is_broken = len(sent) < len(events)
        sent += [ERROR_EVENTS[api]] * (is_broken and self.error_event)
        if api == "messages":
            data = as_bytes(sent)
            data += 'event: content_block_delta\ndata: {"delta": {"text": "é'.encode()[:-1] * self.half_event
            sent = [data[at : at + 53] for at in range(0, len(data), 53)]
        for chunk in sent:
            yield chunk
        if is_broken and not self.error_event:
            raise ConnectionError("the connection was lost")


def as_bytes(events):
    """LiteLLM passes a Messages stream on unparsed."""
    return "".join(f"event: {e['type']}\ndata: {json.dumps(e, ensure_ascii=False)}\n\n" for e in events).encode()


class Wrapper:
    """Stands for the Router's wrapper round a stream."""

    def __init__(self, source):
        self._async_generator = source

    def __aiter__(self):
        return self._async_generator

    async def aclose(self):
        await self._async_generator.aclose()


class StreamingUpstream(FakeUpstream):
    async def call(self, route, body, options):
        account, api, script = self.pool[route.account.id], self.chat.api, self.chat.script
        self.pool.calls.append(Call(route.account.id, body, options))
        self.pool.now += 0.001
        if account.failures:
            raise AttemptFailed(RuntimeError("its own error"), account.failures.pop(0))
        served = Served(Wrapper((script.pop(0) if script else Say()).stream(api, route.account.id)), route)
        try:
            await WatchedStream(served, api, lambda _: Failure(Fault.SERVER), "combo").wait_for_content()
        except ConnectionError as error:
            raise AttemptFailed(error, Failure(Fault.SERVER)) from None
        if served.reply.error:
            raise AttemptFailed(RuntimeError("its own error"), Failure(Fault.SERVER))
        return served

    async def join(self, first, joining):
        call = SimpleNamespace(api=self.chat.api, combo="combo", kwargs={"model": "combo"}, metadata={})
        return await rounds.join(first, joining, call, RoundLogs(call))


@dataclass
class Heard:
    """What the client has got."""

    events: list = field(default_factory=list)
    text: str = ""
    output: list = field(default_factory=list)
    """What it adds to its history. Empty unless the reply came whole."""
    calls: int = 0
    failed: bool = False
    event: object = None
    """The relay's own record of the turn."""


class StreamedTalk:
    """One client's conversation. `script` has the answers to its next calls, whichever account gets them."""

    def __init__(self, pool, api, *script, session="main", **fields):
        self.pool, self.api, self.script, self.fields, self.items = pool, api, list(script), fields, []
        self.headers = {"x-session-id": session} if session else {}

    async def say(self, text="Go on."):
        self.items.append({"role": "user", "content": text})
        return await self.send()

    async def send(self):
        pool, call_id, heard = self.pool, uuid.uuid4().hex, Heard()
        body = {"input" if self.api == "responses" else "messages": list(self.items), "stream": True, **self.fields}
        routes = [account.route for account in pool.accounts.values()]
        request = Request("combo", "alice", routes, body, self.api, self.headers, sender=Sender(call_id))
        turn, parser = Turn(pool.workers[0], request, StreamingUpstream(pool, self), TimeBudget()), EventParser()
        try:
            async for chunk in await turn.run():
                assert not isinstance(chunk, bytes) or chunk.endswith(b"\n\n")
                heard.events += parser.feed(chunk) if isinstance(chunk, bytes) else [plain(chunk)]
        except (ConnectionError, AttemptFailed, Refusal):
            heard.failed = True
        await turn.delivered()
        await turn.close()
        await pool.idle()
        heard.failed |= any(map(is_error, heard.events))
        heard.event = next(event for event in pool.events if event.call_id == call_id)
        READERS[self.api]([event for event in heard.events if not is_error(event)], heard)
        self.items += heard.output
        return heard


def _read_chat(events, heard):
    state = ChatCompletionStreamState()
    for event in events:
        state.handle_chunk(construct_type(type_=ChatCompletionChunk, value=event))
    assert len({event["id"] for event in events}) <= 1
    finishes = [choice["finish_reason"] for event in events for choice in event["choices"] if choice["finish_reason"]]
    message = state.current_completion_snapshot.choices[0].message if events else None
    heard.text = (message and message.content) or ""
    if not heard.failed:
        assert len(finishes) == 1 and message.role == "assistant"
        heard.calls, heard.output = len(message.tool_calls or ()), [{"role": "assistant", "content": heard.text}]


def _read_responses(events, heard):
    state = ResponseStreamState(input_tools=omit, text_format=omit)
    for event in events:
        state.handle_event(construct_type(type_=ResponseStreamEvent, value=event))

    def of(kind):
        return [event for event in events if event["type"] == f"response.{kind}"]

    heard.text = "".join(event["delta"] for event in of("output_text.delta"))
    assert [event["sequence_number"] for event in events] == list(range(len(events)))
    if not heard.failed:
        (created,), (completed,) = of("created"), of("completed")
        output = heard.output = completed["response"]["output"]
        assert events[-1] is completed and completed["response"]["id"] == created["response"]["id"]
        assert [event["item"] for event in of("output_item.done")] == output
        for stage in ("added", "done"):
            assert [event["output_index"] for event in of(f"output_item.{stage}")] == list(range(len(output)))
        assert all(output[event["output_index"]]["id"] == event["item_id"] for event in of("output_text.delta"))
        assert "".join(part["text"] for item in output for part in item.get("content", ())) == heard.text
        heard.calls = sum(item["type"] == "function_call" for item in output)


def _read_messages(events, heard):
    message, buffers = None, {}
    for event in (event for event in events if event["type"] != "ping"):
        message = accumulate_event(event=event, current_snapshot=message, json_bufs=buffers, request_headers={})
    blocks = [block.to_dict(exclude_none=True) for block in message.content] if message else []
    heard.text = "".join(block.get("text", "") for block in blocks)
    if not heard.failed:
        frame = [(event["type"], event.get("index")) for event in events if event["type"].endswith(("start", "stop"))]
        inner = [(f"content_block_{stage}", at) for at in range(len(blocks)) for stage in ("start", "stop")]
        assert frame == [("message_start", None), *inner, ("message_stop", None)]
        heard.calls = sum(block["type"] == "tool_use" for block in blocks)
        heard.output = [{"role": "assistant", "content": blocks}]


READERS = {"chat": _read_chat, "responses": _read_responses, "messages": _read_messages}
