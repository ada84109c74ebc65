"""What a turn's requests gain from recall, and what later turns keep."""

import asyncio
import json
import random

import pytest

from litellm_context_relay.compaction.service import Compacted
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.recall import Recall
from litellm_context_relay.recall.service import MAX_CALLS, MAX_STORED
from litellm_context_relay.wire import ToolCall, read, user_item
from litellm_context_relay.wire.joining import Round
from tests.support import histories
from tests.support.conversation import Conversation
from tests.support.recalling import NEEDLE, TOOL, WINDOW, long_loop
from tests.support.rig import APIS

TOKENS = load_tokens()
every_api = pytest.mark.parametrize("api", APIS)


class Turn:
    """A turn whose compaction keeps the items from `start` on."""

    def __init__(self, api, body, stored=(), start=12, pointer="first"):
        self.api, conv = api, read(api, body)
        start = next(cut for cut in conv.cuts() if cut >= min(start, conv.cuts()[-1]))
        raws = [item.raw for item in conv.items]
        small = conv.with_items([*raws[: conv.lead], user_item(api, "Notes."), *raws[start:]])
        self.fitted = Compacted(small, conv.total(TOKENS), small.total(TOKENS), pointer=pointer, start=start)
        self.recall = Recall(conv, stored, TOKENS)

    def request(self, room=WINDOW):
        extended = asyncio.run(self.recall.extend(self.fitted, window=WINDOW, limit=self.fitted.after + room))
        assert extended.conversation.total(TOKENS) - self.fitted.after == extended.tokens <= room
        assert not histories.problems(self.api, extended.conversation.body)
        return extended

    def text(self, room=WINDOW):
        return json.dumps(self.request(room).conversation.body)

    def call(self, *arguments, beside=False):
        calls = [ToolCall(f"hidden_{self.recall.calls + n}", TOOL, text) for n, text in enumerate(arguments)]
        return self.recall.add(Round(items_of(self.api, calls), calls, beside))


def items_of(api, calls):
    if api == "responses":
        return [{"type": "function_call", "call_id": c.id, "name": TOOL, "arguments": c.arguments} for c in calls]
    if api == "chat":
        made = [{"id": c.id, "type": "function", "function": {"name": TOOL, "arguments": c.arguments}} for c in calls]
        return [{"role": "assistant", "content": None, "tool_calls": made}]
    return [
        {"role": "assistant", "content": [{"type": "tool_use", "id": c.id, "name": TOOL, "input": {}} for c in calls]}
    ]


ZEBRAFISH = '{"query": "zebrafish"}'


def after_a_recall(api, *, beside=False):
    talk = long_loop(Conversation("", "", "coder", api))
    turn = Turn(api, talk.body())
    assert NEEDLE not in turn.text() and turn.call(ZEBRAFISH, beside=beside) != beside
    talk.tool_call("call_own", "own.py").tool_result("call_own", "Fine.")
    return talk, turn.recall.to_store()


@every_api
def test_an_answer_stays_until_the_next_compaction(api):
    talk, stored = after_a_recall(api)
    assert NEEDLE in Turn(api, talk.body(), stored).text()
    later = Turn(api, talk.body(), stored, pointer="second")
    assert NEEDLE not in later.text() and later.recall.to_store() == ()


@every_api
def test_a_call_that_waits_is_answered_even_after_a_new_compaction_and_then_stays_under_that_one(api):
    talk, stored = after_a_recall(api, beside=True)
    second = Turn(api, talk.body(), stored, pointer="second")
    assert NEEDLE in second.text()
    talk.assistant("Done.").user("More.")
    assert NEEDLE in Turn(api, talk.body(), second.recall.to_store(), pointer="second").text()
    assert NEEDLE not in Turn(api, talk.body(), second.recall.to_store(), pointer="third").text()


def test_another_history_and_a_repeated_request_get_nothing_of_it():
    talk, stored = after_a_recall("chat")
    assert "zebrafish" not in Turn("chat", talk.body() | {"messages": talk.body()["messages"][:-2]}, stored).text()
    talk.items[0] = {"role": "user", "content": "Another task."}
    assert "zebrafish" not in Turn("chat", talk.body(), stored).text()


@every_api
def test_the_room_that_is_asked_for_is_enough(api):
    talk, stored = after_a_recall(api)
    turn = Turn(api, talk.body(), stored)
    turn.request()
    turn.call('{"ref": "m4"}', '{"query": "time value"}')
    rooms = asyncio.run(turn.recall.rooms_wanted())
    assert rooms == sorted(rooms, reverse=True) and rooms[-1] == 0
    assert turn.text(rooms[0]) == turn.text()


@every_api
def test_with_little_room_the_answer_shrinks_and_with_none_the_request_goes_as_it_is(api):
    turn = Turn(api, long_loop(Conversation("", "", "coder", api)).body())
    assert not turn.request(room=20).offered and not turn.call(ZEBRAFISH)
    assert turn.request().offered and turn.call(ZEBRAFISH)
    assert NEEDLE in turn.text(room=400) and turn.request(room=400).variant != turn.request().variant
    assert turn.request(room=150).conversation is turn.fitted.conversation


@every_api
def test_broken_and_surplus_calls_each_get_a_result(api):
    turn = Turn(api, long_loop(Conversation("", "", "coder", api)).body())
    turn.request()
    assert turn.call('{"query": "zebrafish', "", *["{}"] * MAX_CALLS)
    assert NEEDLE in turn.text() and turn.text().count("Not searched") == 2
    assert [lookup.query for lookup in turn.recall.to_store()[0].lookups] == ["zebrafish"]


def test_what_is_stored_is_bounded():
    talk, stored = long_loop(Conversation("", "", "coder")), ()
    for n in range(MAX_STORED // MAX_CALLS + 2):
        turn = Turn("chat", talk.body(), stored)
        turn.request()
        turn.call(*(json.dumps({"query": f"absent{n}x{m}"}) for m in range(MAX_CALLS)))
        stored = turn.recall.to_store()
        talk.assistant("Done.").user("More.")
    assert sum(len(each.lookups) for each in stored) == MAX_STORED and stored[-1].lookups[0].query == f"absent{n}x0"


@every_api
@pytest.mark.parametrize("seed", range(12))
def test_recalls_at_any_reply_leave_every_later_request_valid_and_only_growing(api, seed):
    rng, body = random.Random(seed), histories.history(api, seed, turns=5, images=False)
    conv, raws, field = read(api, body), histories.raw_items(api, body), "input" if api == "responses" else "messages"
    start, stored, before = conv.cuts()[0], (), []
    for end in (cut for cut in conv.cuts()[1:] if conv.items[cut].role == "assistant"):
        turn = Turn(api, body | {field: raws[:end]}, stored, start=start)
        sent = histories.raw_items(api, turn.request(room=10 * WINDOW).conversation.body)
        assert sent[: len(before)] == before
        assert json.dumps(sent).count(TOOL) == sum(len(each.lookups) for each in stored)
        if rng.random() < 0.6:
            turn.call('{"query": "FACT-0"}', '{"ref": "m0"}', beside=rng.random() < 0.5)
        stored, before = turn.recall.to_store(), sent
