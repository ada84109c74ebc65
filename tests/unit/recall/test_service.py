"""What a turn's requests gain from recall, and what later turns keep."""

import asyncio
import json
import random
import re
import threading

import pytest

from litellm_context_relay.compaction.service import Compacted, FitRequest
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.recall import search
from litellm_context_relay.recall.service import MAX_CALLS, MAX_STORED, Recall
from litellm_context_relay.wire import ToolCall, read, user_item
from litellm_context_relay.wire.joining import Round
from tests.support import histories
from tests.support.agent_work import AGENTS, source
from tests.support.conversation import Conversation, prose
from tests.support.recalling import NEEDLE, TOOL, WINDOW, buried, long_loop
from tests.support.rig import APIS
from tests.support.summaries import conversation, in_view

TOKENS = load_tokens()
every_api = pytest.mark.parametrize("api", APIS)


class Turn:
    """A turn whose compaction keeps the items from `start` on."""

    def __init__(self, api, body, stored=(), start=12, pointer="first", has_tool=True):
        self.api, conv = api, read(api, body)
        start = next(cut for cut in conv.cuts() if cut >= min(start, conv.cuts()[-1]))
        raws = [item.raw for item in conv.items]
        small = conv.with_items([*raws[: conv.lead], user_item(api, "Notes."), *raws[start:]])
        self.fitted = Compacted(small, conv.total(TOKENS), small.total(TOKENS), pointer=pointer, start=start)
        self.recall = Recall(conv, stored, TOKENS, has_tool=has_tool)
        self.reserved = []
        self.compact()

    def compact(self, most=10 * WINDOW):
        async def fit(request):
            self.reserved.append(request.reserved)
            if request.reserved > most:
                raise CannotFit(request.reserved)
            return self.fitted

        return asyncio.run(self.recall.compact(fit, FitRequest(None, None, WINDOW, WINDOW, None, None, ttl=0)))

    def request(self, room=WINDOW, **options):
        extended = asyncio.run(self.recall.extend(self.fitted, self.fitted.after + room, **options))
        assert extended.conversation.total(TOKENS) - self.fitted.after == extended.added <= room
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
    assert NEEDLE not in later.text() and not any(each.lookups for each in later.recall.to_store())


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
    turn.compact()
    assert turn.text(turn.reserved[-1]).count("<earlier_text") == 3
    turn.reserved.clear()
    assert turn.compact(most=0) is turn.fitted and turn.reserved == sorted(turn.reserved, reverse=True)


@every_api
def test_with_little_room_the_answer_shrinks_and_with_none_the_request_goes_as_it_is(api):
    turn = Turn(api, long_loop(Conversation("", "", "coder", api)).body())
    assert not turn.request(room=20).offers_recall and not turn.call(ZEBRAFISH)
    assert turn.request().offers_recall and turn.call(ZEBRAFISH)
    assert NEEDLE in turn.text(room=550) and turn.request(room=550).variant != turn.request().variant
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
        assert stored[-1].lookups[0].query == f"absent{n}x0"
        assert sum(len(each.lookups) for each in stored) <= MAX_STORED + MAX_CALLS


@every_api
@pytest.mark.parametrize("seed", range(12))
def test_recalls_at_any_reply_leave_every_later_request_valid_and_only_growing(api, seed):
    rng, body = random.Random(seed), histories.history(api, seed, turns=5, images=False)
    conv, raws, field = read(api, body), histories.raw_items(api, body), "input" if api == "responses" else "messages"
    start, stored, before = conv.cuts()[0], (), []
    for end in (cut for cut in conv.cuts()[1:] if conv.items[cut].role == "assistant"):
        turn = Turn(api, body | {field: raws[:end]}, stored, start=start)
        extended = turn.request(room=10 * WINDOW).conversation
        sent = histories.raw_items(api, extended.body)
        assert sent[: len(before)] == before
        assert json.dumps(sent).count(TOOL) == sum(len(each.lookups) for each in stored)
        if rng.random() < 0.6:
            turn.call('{"query": "FACT-0"}', '{"ref": "m0"}', beside=rng.random() < 0.5)
        newest = max((at for at, item in enumerate(extended.items) if item.role == "assistant"), default=0)
        stored, before = turn.recall.to_store(), sent[:newest]


def chat(api, question, **fields):
    talk = Conversation("", "", "coder", api, **fields).user(buried()).assistant("I have read it.")
    for n in range(8):
        talk.user(f"Step {n}.").assistant(prose(300, n))
    return talk.user(question)


QUESTION = "Where do the zebrafishes listen?"


def sent_items(turn):
    return histories.raw_items(turn.api, turn.request().conversation.body)


@every_api
def test_a_question_brings_back_its_passage_inside_the_last_message_and_changes_nothing_else(api):
    turn = Turn(api, chat(api, QUESTION).body(), has_tool=False)
    *before, last = sent_items(turn)
    assert before == histories.raw_items(api, turn.fitted.conversation.body)[:-1] and TOOL not in turn.text()
    assert re.search(f"{re.escape(QUESTION)}.*== m0 user.*{NEEDLE}", json.dumps(last))
    assert "48213" not in "".join(each.model_dump_json() for each in turn.recall.to_store())


@every_api
def test_a_question_that_matches_nothing_or_has_no_room_gets_nothing(api):
    unrelated = chat(api, "Quokka?").assistant("No.").user("Why?").assistant("Just so.").user("Hm.")
    assert "earlier_text" not in Turn(api, unrelated.body()).text()
    assert "earlier_text" not in Turn(api, chat(api, QUESTION).body(), has_tool=False).text(room=100)


def test_passages_follow_the_clients_cache_mark():
    marked = {"type": "text", "text": QUESTION, "cache_control": {"type": "ephemeral"}}
    own, added = sent_items(Turn("messages", chat("messages", [marked]).body()))[-1]["content"]
    assert own == marked and NEEDLE in added["text"] and "cache_control" not in added


@pytest.mark.parametrize("reason", [None, "thinking", "cache mark"])
def test_passages_stay_on_the_next_turn_only_if_thinking_or_a_cache_mark_covers_them(reason):
    talk = chat("messages", QUESTION, **({"cache_control": {"type": "ephemeral"}} if reason == "cache mark" else {}))
    first = Turn("messages", talk.body())
    extended = first.request(signs_thinking=reason == "thinking")
    before, variant = extended.conversation.body["messages"], extended.variant
    thinking = [{"type": "thinking", "thinking": "hm", "signature": "c2ln"}] * (reason == "thinking")
    talk.assistant([*thinking, {"type": "text", "text": "Fine."}]).user("Thanks.")
    second = Turn("messages", talk.body(), first.recall.to_store())
    after = sent_items(second)
    assert NEEDLE in json.dumps(before) and after[: len(before) - 1] == before[:-1]
    assert (after[len(before) - 1] == before[-1]) == bool(reason) and second.request().variant == variant


@pytest.mark.parametrize("kind", AGENTS)
def test_an_agent_that_names_a_function_gets_it_back_as_an_edit_would_quote_it(kind):
    code = "def settle_invoice(total):\n    return total * 1.19\n"
    agent = kind({"a.py": source(random.Random(0), 300) + code + source(random.Random(1), 300)})
    agent.read("a.py")
    for n in range(12):
        agent.run("make", source(random.Random(n + 2), 100))
    agent.run("pytest", "FAILED test_settle_invoice")
    turn = Turn("chat", conversation("chat", agent.steps).body, start=99)
    assert code in in_view(turn.request(room=1500).conversation)


def test_the_search_runs_off_the_event_loop_and_reads_each_item_once(monkeypatch):
    threads, terms_of = [], search.terms_of
    monkeypatch.setattr(search, "terms_of", lambda text: threads.append(threading.get_ident()) or terms_of(text))
    talk = chat("chat", QUESTION)
    talk.items[0] = {"role": "user", "content": buried("a history that no other test has")}
    Turn("chat", talk.body()).request()
    read_at_first = len(threads)
    Turn("chat", talk.assistant("Here.").user("And the port?").body()).request()
    assert len(threads) == read_at_first > 0 and threading.get_ident() not in threads
