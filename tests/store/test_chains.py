"""Replay over a real store. Each call uses a new `Replay`, as another worker would, unless a test shares one."""

import base64
import itertools
import json

import pytest

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.records import Scope
from litellm_context_relay.replay import chains
from litellm_context_relay.replay.bound import Accepted
from litellm_context_relay.replay.service import Replay
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.wire import read, reply_reader
from tests.support.store import call, eventually, scan_all

pytestmark = pytest.mark.anyio

SCOPE = Scope("caller", "coder", "session")
TRIGGER = {"type": "compaction_trigger"}


def account(name, provider="openai"):
    return Account(name, "coder", provider, f"{provider}/model")


def user(text):
    return {"role": "user", "content": text}


def answer(text):
    return {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": text}]}


def sealed(blob, kind="compaction"):
    return {"type": kind, "encrypted_content": blob}


def said(conv):
    return [item.text for item in conv.items]


class Workers:
    def __init__(self, redis, keys, **settings):
        self.stored_text = StoredText(redis, keys, read_settings(settings))
        self.redis, self.keys, self.now, self.shared = redis, keys, 1000.0, None
        self.numbers = itertools.count(1)

    def worker(self):
        return self.shared or Replay(self.redis, self.keys, self.stored_text, lambda: self.now)

    async def bind(self, scope=SCOPE, api="responses", **body):
        replay, self.reads = self.worker(), Batch()
        lookup = replay.lookup(self.reads, scope, read(api, body))
        await self.redis.send(self.reads)
        return lookup()

    async def history(self, scope=SCOPE, **body):
        return await self.worker().history(await self.bind(scope, **body))

    async def turn(
        self, name, output, *, scope=SCOPE, ttl=60, variant="", thorough=False, finished=True, joined=False, **body
    ):
        """Returns the response id. What the account was sent is left in `sent`."""
        replay, bound = self.worker(), await self.bind(scope, **body)
        conv = await replay.history(bound) if bound.needs_history(account(name)) else bound.conv
        self.sent = replay.clean(bound, conv, account(name), variant, thorough=thorough)
        inner = f"litellm:custom_llm_provider:openai;model_id:{name};response_id:resp_{next(self.numbers)}"
        reader, self.writes = reply_reader(conv.api), Batch()
        usage = {"input_tokens": 100, "output_tokens": 5}
        response_id = "resp_" + base64.b64encode(inner.encode()).decode()
        reader.whole({"id": response_id, "output": output, "content": output, "usage": usage})
        reader.reply.finished = finished
        replay.remember(self.writes, scope, Accepted(bound, self.sent, name, variant, reader.reply, joined), ttl)
        await self.redis.send(self.writes)
        return response_id

    async def stored(self):
        text = ""
        for key in await scan_all(self.redis, "*"):
            assert await call(self.redis, "PTTL", key) > 0
            if command := {"hash": "HGETALL", "string": "GET"}.get(await call(self.redis, "TYPE", key)):
                text += str(await call(self.redis, command, key))
        return text


@pytest.fixture
def workers(redis, keys):
    return Workers(redis, keys)


async def test_a_request_without_bound_state_costs_no_read(workers):
    bound = await workers.bind(input="Hi")
    assert not len(workers.reads) and (bound.chained, bound.owner, bound.pinned) == (False, None, None)


async def test_a_chain_moves_again_and_again_with_each_turn_stored_once(workers):
    last, expected = None, []
    for n, name in enumerate("aabbca"):
        body = {"input": f"Q{n}. \ud800", "previous_response_id": last, "instructions": f"RULE{n}"}
        last = await workers.turn(name, [answer(f"A{n}.")], **body)
        moved = n in (2, 4, 5)
        assert said(workers.sent) == [*(expected if moved else []), body["input"]]
        assert bool(workers.sent.body.get("previous_response_id")) == (n in (1, 3))
        expected += [body["input"], f"A{n}."]
    stored = await workers.stored()
    assert all(stored.count(f"Q{n}.") == stored.count(f"A{n}.") == 1 for n in range(6)) and "RULE" not in stored


async def test_a_chain_says_where_it_is_whatever_session_asks(workers):
    first = await workers.turn("a", [answer("A")], input="Q")
    bound = await workers.bind(Scope("caller", "other", "guess"), input="More", previous_response_id=first)
    assert (bound.chained, bound.owner, bound.pinned, bound.tokens) == (True, "a", None, 105)
    assert bound.previous.pointer.session == "session"
    assert not bound.needs_history(account("a")) and bound.needs_history(account("a", "anthropic"))


async def test_branches_share_their_past_and_see_nothing_of_each_other(workers):
    root = await workers.turn("a", [answer("A")], input="Q")
    tips = {side: await workers.turn("a", [answer("ok")], input=side, previous_response_id=root) for side in "LR"}
    for side, tip in tips.items():
        assert said(await workers.history(input="end", previous_response_id=tip)) == ["Q", "A", side, "ok", "end"]


async def test_another_callers_id_is_pinned_and_not_replayed(workers):
    first = await workers.turn("a", [answer("A")], input="Q")
    bound = await workers.bind(Scope("stranger", "coder", "session"), input="Tell me", previous_response_id=first)
    assert bound.owner == "a" and bound.pinned and await workers.worker().history(bound) is None

    assert not any(ref.pointer for ref in bound.refs)


@pytest.mark.parametrize("choice", [{"ttl": 0}, {"store": False}, {"conversation": "conv_1"}])
async def test_an_unstored_turn_leaves_no_text_and_pins_the_rest_of_its_chain(workers, choice):
    first = await workers.turn("a", [answer("SECRET")], input="SECRET", **choice)
    second = await workers.turn("a", [answer("SECRET")], input="SECRET", previous_response_id=first)
    bound = await workers.bind(input="More", previous_response_id=second)
    assert bound.owner == "a" and "previous_response_id" in bound.pinned and "SECRET" not in await workers.stored()


async def test_a_living_chain_keeps_its_old_turns_and_an_idle_one_is_pinned(workers, redis):
    first = await workers.turn("a", [answer("A")], input="Q", ttl=60)
    workers.now += 50
    second = await workers.turn("a", [answer("B")], input="R", previous_response_id=first, ttl=600)
    (key,) = await scan_all(redis, "*:chain:*")
    workers.now += 500
    assert await call(redis, "TTL", key) > 60 and len((await workers.history(previous_response_id=second)).items) == 4
    workers.now += 101
    assert (await workers.bind(previous_response_id=second)).pinned


async def test_a_chain_with_a_lost_item_is_not_replayed_in_part(workers, redis):
    first = await workers.turn("a", [answer("A")], input="Q")
    await call(redis, "DEL", *await scan_all(redis, "*:chain:*"))
    second = await workers.turn("a", [answer("B")], input="R", previous_response_id=first)
    bound = await workers.bind(previous_response_id=second)
    assert await workers.worker().history(bound) is None and bound.pinned


async def test_a_resent_history_is_neither_stored_nor_written_again(workers):
    items = []
    for n in range(8):
        items += [user(f"Q{n}.")]
        last = await workers.turn("a", [answer(f"A{n}.")], input=items)
        items += [answer(f"A{n}.")]
    assert not any(b"Q5." in word for command in workers.writes.commands for word in command.arguments)
    assert (await workers.stored()).count("Q3.") == 1
    assert said(await workers.history(previous_response_id=last)) == said(read("responses", {"input": items}))


@pytest.mark.parametrize("change", [{"id": "rs_2"}, {"encrypted_content": "second"}])
async def test_a_resent_history_that_differs_only_in_an_id_or_a_blob_is_not_taken_for_the_stored_one(workers, change):
    start, end = [user("Q"), answer("A"), user("R")], [answer("B"), user("S"), answer("C"), user("T")]
    for reasoning in (sealed("first", "reasoning"), sealed("first", "reasoning") | change):
        last = await workers.turn("a", [answer("D")], input=[*start, reasoning, *end])
    assert reasoning in (await workers.history(previous_response_id=last)).body["input"]


async def test_a_replayed_chain_keeps_only_the_targets_own_reasoning(workers):
    last = None
    for name in "aba":
        output = [sealed(f"by-{name}", "reasoning"), answer("ok") | {"id": f"msg_{name}"}]
        last = await workers.turn(name, output, input="Q", previous_response_id=last)
    sent = json.dumps(workers.sent.body)
    assert [word in sent for word in ("by-a", "msg_a", "by-b", "msg_b")] == [True, True, False, False]


async def test_nested_compactions_unfold_with_nothing_lost_or_doubled(workers):
    def lead(day):
        return [{"role": "developer", "content": day}]

    items = [*lead("Mon"), user("Q1"), answer("A1"), TRIGGER]
    await workers.turn("a", [sealed("one")], input=items, store=False)
    await workers.turn("a", [sealed("again")], input=[*lead("Mon"), user("Q1"), sealed("one"), TRIGGER], store=False)
    items = [*lead("Tue"), user("Q1"), sealed("again"), user("Q2"), answer("A2"), TRIGGER]
    await workers.turn("b", [sealed("two")], input=items, store=False)
    assert said(workers.sent) == ["Tue", "Q1", "A1", "Q2", "A2", ""]
    items = [*lead("Wed"), user("Q1"), user("Q2"), sealed("two"), user("Q3")]
    assert (await workers.bind(input=items)).owner == "b"
    assert said(await workers.history(input=items)) == ["Wed", "Q1", "A1", "Q2", "A2", "Q3"]
    assert said(await workers.history(input=[sealed("two")])) == ["Tue", "Q1", "A1", "Q2", "A2"]


async def test_what_the_compact_endpoint_hands_back_is_not_doubled(workers):
    first = await workers.turn("a", [answer("A1")], input="Q1")
    await workers.turn("a", [user("Q1"), sealed("one")], previous_response_id=first)
    assert said(await workers.history(input=[user("Q1"), sealed("one"), user("Q2")])) == ["Q1", "A1", "Q2"]


async def test_a_compaction_in_the_middle_of_an_answer_stands_for_what_came_before_it(workers):
    last = await workers.turn("a", [sealed("one"), answer("A1")], input="Q1")
    assert said(await workers.history(input=[user("Q1"), sealed("one"), answer("A1")])) == ["Q1", "A1"]
    assert said(await workers.history(previous_response_id=last)) == ["Q1", "A1"]


async def test_a_compaction_item_in_use_does_not_expire(workers):
    await workers.turn("a", [sealed("one")], input=[user("Q"), TRIGGER], store=False)
    for _ in range(3):
        workers.now += 50
        await workers.turn("a", [answer("SECRET")], input=[sealed("one"), user("SECRET")], store=False)
    assert said(await workers.history(input=[sealed("one")])) == ["Q"] and "SECRET" not in await workers.stored()


async def test_a_compaction_item_without_its_text_is_pinned(workers):
    await workers.turn("a", [sealed("one")], input=[user("SECRET"), TRIGGER], store=False, ttl=0)
    bound = await workers.bind(input=[sealed("one")])
    assert bound.owner == "a" and "compaction item" in bound.pinned and "SECRET" not in await workers.stored()


@pytest.mark.parametrize(
    ("body", "what"),
    [
        ({"conversation": {"id": "conv_1"}}, "stored conversation"),
        ({"prompt": {"id": "pmpt_1"}}, "stored prompt"),
        ({"tools": [{"type": "file_search", "vector_store_ids": ["vs_1"]}]}, "vector store"),
        ({"tools": [{"type": "code_interpreter", "container": "cntr_1"}]}, "container"),
        ({"input": [user([{"type": "input_file", "file_id": "file-1"}])]}, "uploaded file"),
        ({"api": "chat", "messages": [], "cached_content": "cachedContents/1"}, "cached content"),
    ],
)
async def test_what_cannot_move_pins_any_session_to_the_account_that_last_served_it(workers, body, what):
    assert (await workers.bind(**body)).pinned is None
    for name in "ab":
        await workers.turn(name, [answer("ok")], **body)
        bound = await workers.bind(Scope("caller", "coder", "later"), **body)
        assert bound.owner == name and what in bound.pinned
    assert (await workers.bind(Scope("stranger", "coder", "session"), **body)).owner is None


async def test_a_file_earlier_in_a_chain_pins_it_too(workers):
    file = user([{"type": "input_file", "file_id": "file-1"}])
    first = await workers.turn("a", [answer("A") | {"id": "msg_1"}], input=[file])
    second = await workers.turn("a", [answer("B")], input="R", previous_response_id=first)
    assert "uploaded file" in (await workers.bind(previous_response_id=second)).pinned


def reference(item_id):
    return {"type": "item_reference", "id": item_id}


async def test_references_to_the_items_of_several_accounts_move_with_their_text(workers):
    await workers.turn("a", [answer("A") | {"id": "msg_1"}], input=[user("Q")])
    second = await workers.turn("b", [answer("B") | {"id": "msg_2"}], input=[user("Q"), reference("msg_1"), user("R")])
    assert said(workers.sent) == ["Q", "A", "R"] and "msg_1" not in str(workers.sent.body)
    bound = await workers.bind(input=[reference("msg_2"), user("S")])
    assert (bound.owner, bound.pinned, bound.needs_history(account("b"))) == ("b", None, False)
    await workers.turn("c", [answer("C")], input=[reference("msg_1"), reference("msg_2"), user("S")])
    assert said(workers.sent) == ["A", "B", "S"]
    assert said(await workers.history(input="S", previous_response_id=second)) == ["Q", "A", "R", "B", "S"]


async def test_a_reference_whose_text_is_not_stored_stays_with_its_owner(workers):
    await workers.turn("a", [answer("A") | {"id": "msg_1"}], input=[user("Q")], ttl=0)
    bound = await workers.bind(input=[reference("msg_1")])
    assert bound.owner == "a" and "item_reference is not stored" in bound.pinned


@pytest.mark.parametrize(
    "body",
    [
        {"input": [reference("msg_9")]},
        {"input": [{"type": "compaction", "encrypted_content": "gAAAA9"}]},
        {"input": "Q", "previous_response_id": "resp_9"},
    ],
)
async def test_history_of_unknown_owner_goes_only_to_accounts_that_could_read_it(workers, body):
    claude = Account("claude", "coder", "anthropic", "anthropic/claude-sonnet-4-5")
    assert (await workers.bind(**body)).readers([account("a"), claude]) == {"a"}


async def test_thinking_follows_its_account_and_the_text_that_it_was_signed_over(workers):
    messages, kept = [], []
    for n, (name, variant) in enumerate([("a", ""), ("a", ""), ("b", "h"), ("b", "h"), ("b", "c"), ("a", "")]):
        content = [{"type": "thinking", "thinking": "", "signature": str(n)}, {"type": "text", "text": "ok"}]
        await workers.turn(name, content, api="messages", variant=variant, messages=[*messages, user("Q")])
        messages += [user("Q"), {"role": "assistant", "content": content}]
        kept.append("".join(item.raw["content"][0]["signature"] for item in workers.sent.items if item.blobs))
    assert kept == ["", "0", "", "2", "", "01"]


@pytest.mark.parametrize("first", [None, "b"], ids=["unknown", "own"])
async def test_what_an_account_refused_stays_removed(workers, first):
    items = [user("Q"), sealed("old", "reasoning"), answer("A"), user("R")]
    if first:
        await workers.turn(first, [answer("ok")], input=items, store=False)
    await workers.turn("b", [answer("ok")], input=items, store=False, thorough=True)
    await workers.turn("b", [answer("ok")], input=items, store=False)
    assert said(workers.sent) == ["Q", "A", "R"]


async def test_owners_are_learned_from_what_is_accepted_and_from_a_broken_stream(workers):
    items = [user("Q"), sealed("accepted", "reasoning"), answer("A"), user("R")]
    broken = await workers.turn("a", [sealed("partial", "reasoning")], input=items, finished=False)
    await workers.turn("b", [answer("ok")], input=[*items, sealed("partial", "reasoning")])
    assert said(workers.sent) == ["Q", "A", "R"] and await workers.history(previous_response_id=broken) is None


async def test_a_worker_asks_for_an_owner_once_and_only_for_its_own_caller(workers):
    workers.shared = workers.worker()
    await workers.turn("a", [sealed("blob", "reasoning")], input="Q", store=False)
    body = {"input": [sealed("blob", "reasoning")], "store": False}
    assert (await workers.bind(**body)).owners and not len(workers.reads)
    assert not (await workers.bind(Scope("stranger", "coder", "session"), **body)).owners


async def test_workers_agree_on_owners_before_a_session_has_a_name(workers):
    unnamed, items = Scope("caller", "coder", ""), [user("Q")]
    await workers.turn("a", [sealed("blob", "reasoning"), answer("A")], scope=unnamed, input=items, store=False)
    items += [sealed("blob", "reasoning"), answer("A"), user("R")]
    await workers.turn("b", [answer("B")], scope=unnamed, input=items, store=False)
    assert said(workers.sent) == ["Q", "A", "R"]


async def test_without_the_store_a_chain_is_pinned_by_its_id(workers):
    first, replay = await workers.turn("a", [answer("A")], input="Q"), workers.worker()
    unsent = replay.lookup(Batch(), SCOPE, read("responses", {"previous_response_id": first}))
    assert unsent().pinned
    bound = await workers.bind(previous_response_id=first)
    await workers.redis.close()
    assert await replay.history(bound) is None and bound.pinned


@pytest.mark.parametrize("page", [{"PAGE_ITEMS": 150}, {"PAGE_BYTES": 60_000}], ids=["items", "bytes"])
async def test_a_long_chain_is_replayed_whole_and_read_in_pages(workers, redis, monkeypatch, page):
    items = [item for n in range(300) for item in (user(f"Q{n} " * 150), answer(f"A{n}"))]
    last = await workers.turn("a", [answer("end")], input=items)
    bound, send, pages = await workers.bind(previous_response_id=last), redis.send, []
    monkeypatch.setattr(chains, *next(iter(page.items())))
    monkeypatch.setattr(redis, "send", lambda batch: pages.append(batch) or send(batch))
    assert (await workers.worker().history(bound)).body["input"] == [*items, answer("end")]
    assert len(pages) >= 5


async def test_a_chain_that_leads_back_to_itself_is_pinned(workers, redis):
    last = await workers.turn("a", [answer("A")], input="Q")
    (key,) = await scan_all(redis, "*:chain:*")
    for name in await call(redis, "HKEYS", key):
        await call(redis, "HSET", key, name, json.dumps({"v": 1, "parent": name, "item": user("Q")}))
    assert await workers.history(previous_response_id=last) is None


@pytest.mark.parametrize("role", ["developer", "user"])
async def test_a_changing_first_message_does_not_store_the_history_again(workers, role):
    items, histories = [], {}
    for n in range(8):
        items = [{"role": role, "content": f"It is {n} o'clock."}, *items[1:], user(f"Q{n}. " + "long " * 200)]
        last = await workers.turn("a", [answer(f"A{n}.")], input=items)
        histories[last] = items = [*items, answer(f"A{n}.")]
    assert (await workers.stored()).count("Q3.") == 1
    for response_id, history in histories.items():
        assert (await workers.history(previous_response_id=response_id)).body["input"] == history


async def test_a_history_that_only_grows_stays_readable_by_the_previous_release(workers):
    items = []
    for _ in range(4):
        items += [user("The same long question. " * 50)]
        await workers.turn("a", [answer("A")], input=items)
        items += [answer("A")]
    assert '"same"' not in await workers.stored()


async def test_history_limit_drops_the_oldest_chain_which_is_then_pinned(redis, keys):
    workers = Workers(redis, keys, history_limit="1MB")
    ids = [await workers.turn("a", [answer("A")], input=f"{n} " * 200_000, ttl=60 + n) for n in range(3)]

    async def trimmed():
        return len(await scan_all(redis, "*:chain:*")) == 2

    await eventually(trimmed)
    assert [bool(await workers.history(previous_response_id=each)) for each in ids] == [False, True, True]
    too_large = await workers.turn("a", [answer("A")], input="x" * 1_100_000)
    assert (await workers.bind(previous_response_id=too_large)).pinned and await trimmed()


async def test_a_joined_reply_is_replayed_even_to_its_owner_and_only_once(workers):
    joined = await workers.turn("a", [answer("A")], input="Q", joined=True)
    plain = await workers.turn("a", [answer("B")], input="R", previous_response_id=joined)
    assert said(workers.sent) == ["Q", "A", "R"]
    await workers.turn("a", [answer("C")], input="S", previous_response_id=plain)
    assert said(workers.sent) == ["S"]


async def test_the_blobs_of_a_hidden_round_are_owned_at_once_and_stored_unless_spoiled(workers):
    replay, bound, writes = workers.worker(), await workers.bind(input="Q"), Batch()
    hidden, last = reply_reader("responses"), reply_reader("responses")
    blobs = [sealed("kept", "reasoning"), sealed("spoiled", "reasoning")]
    hidden.whole({"output": blobs})
    last.whole({"output": [answer("A")]})
    replay.learn(Accepted(bound, bound.conv, "a", "", hidden.reply))
    items = [user("Q"), blobs[0], answer("A"), blobs[1], answer("B"), user("R")]
    second = bound.conv.with_items(items)
    assert [len(replay.clean(bound, second, account(name), "").items) for name in "ab"] == [6, 4]
    last.reply.spoiled = frozenset({hidden.reply.blobs[1].digest})
    replay.remember(writes, SCOPE, Accepted(bound, second, "a", "", last.reply), 60)
    await workers.redis.send(writes)
    for name, left in {"a": ["kept"], "b": []}.items():
        await workers.turn(name, [answer("ok")], input=items, store=False)
        assert [item.raw["encrypted_content"] for item in workers.sent.items if item.blobs] == left


async def test_forget_deletes_everything(workers, redis, keys):
    file = user([{"type": "input_file", "file_id": "file-1"}])
    await workers.turn("a", [sealed("blob", "reasoning"), sealed("one")], input=[file])
    assert await index.forget(redis, keys, "session") == 5 and await scan_all(redis, "*") == []
