"""State that only the account that made it can read: response chains, blobs, signatures and ids."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.conversation import picture, prose
from tests.support.rig import BOB, Account, combo, eventually, on, spread, streamed, streamed_or_not, two_proxies

REASONING = {"include": ["reasoning.encrypted_content"], "store": False}
THINKING = {"thinking": {"type": "enabled", "budget_tokens": 1024}}


def said(call):
    return re.findall(r"FACT-[\w-]+", call.text)


def count(call, field):
    return json.dumps(call.body).count(f'"{field}":')


@two_proxies
@on("responses")
@streamed_or_not
def test_a_response_chain_is_replayed_on_each_move_and_left_alone_between(rig):
    talk, replies = rig.conversation(chained=True, session=None), []
    for turn, spent in enumerate([None, None, "a", None, "b"]):
        rig.set(*spent or "", used=1)
        talk.url = rig.url(turn)
        replies.append(talk.say(f"FACT-{turn}"))
    assert [reply.account for reply in replies] == ["a", "a", "b", "b", "c"] and not rig.refusals()
    assert ["replayed" in reply.actions for reply in replies] == [False, False, True, False, True]
    assert ["previous_response_id" in call.body for call in rig.calls("b")] == [False, True, True]
    assert said(rig.last()) == [f"FACT-{turn}" for turn in range(5)] and rig.last().text.count("Answered by") == 4


@two_proxies
@on("responses")
def test_twenty_chains_survive_a_rotation_under_load_with_nothing_lost_or_doubled(rig):
    talks = [rig.conversation(chained=True, session=None, stream=n % 2 == 0) for n in range(20)]

    def turn(n, step):
        if (n, step) == (10, 1):
            rig.set("a", used=1)
        talks[n].url = rig.url(n + step)
        return talks[n].say(f"FACT-{n}-{step}")

    with ThreadPoolExecutor(10) as pool:
        replies = [reply for step in range(3) for reply in pool.map(turn, range(20), [step] * 20)]
    assert all(reply.finished for reply in replies) and not rig.refusals()
    assert {reply.account for reply in replies[:20]} == {"a"} and {reply.account for reply in replies[40:]} == {"b"}
    last_turns = [call for call in rig.calls("b") if said(call)[-1].endswith("-2")]
    assert sorted(map(said, last_turns)) == sorted([f"FACT-{n}-{step}" for step in range(3)] for n in range(20))
    assert {call.text.count("Answered by") for call in last_turns} == {2}


@on("responses")
def test_a_chain_moves_in_the_middle_of_a_tool_loop(rig):
    talk = rig.conversation(chained=True, reasoning={"effort": "low"})
    rig.script("a", {"tool_calls": [{"name": "read_file", "arguments": {"path": "x.py"}, "id": "call_1"}]})
    talk.say("FACT-ask")
    rig.set("a", used=1)
    assert talk.tool_result("call_1", "FACT-result").send().account == "b" and not rig.refusals()
    assert said(rig.last()) == ["FACT-ask", "FACT-result"] and "x.py" in rig.last().text


@on("responses")
def test_each_branch_of_a_chain_replays_its_own_turns(rig):
    talk = rig.conversation(chained=True)
    root = talk.say("FACT-root")
    talk.say("FACT-left")
    branch = rig.conversation(chained=True, previous_response_id=root.id)
    branch.say("FACT-right")
    rig.set("a", used=1)
    assert talk.say().account == "b" and said(rig.last()) == ["FACT-root", "FACT-left"]
    assert branch.say().account == "b" and said(rig.last()) == ["FACT-root", "FACT-right"]


@on("responses")
@combo(a=Account(), b=Account(window=8000))
def test_a_chain_too_long_for_the_next_account_is_replayed_and_compacted(rig):
    talk = rig.conversation(chained=True)
    rig.script("a", *({"text": f"FACT-{n} {prose(3000, n)}"} for n in range(4)))
    for _ in range(4):
        talk.say()
    rig.set("a", used=1)
    assert talk.say().actions == {"switched", "replayed", "compacted"}
    assert talk.say().account == "b" and set(said(rig.last())) == {f"FACT-{n}" for n in range(4)}


@on("responses")
@combo(a=Account(), b=Account(model="messages"))
def test_a_chain_moves_to_a_provider_that_has_no_chains_and_goes_on_there(rig):
    talk = rig.conversation(chained=True)
    talk.say("FACT-0")
    rig.set("a", used=1)
    assert [talk.say(f"FACT-{n}").account for n in (1, 2)] == ["b", "b"]
    assert said(rig.last()) == ["FACT-0", "FACT-1", "FACT-2"]


@on("responses")
def test_another_caller_cannot_have_a_chain_replayed(rig):
    first = rig.conversation().say("FACT-private")
    rig.set("a", used=1)
    reply = rig.conversation(key=BOB, previous_response_id=first.id).say()
    assert 400 <= reply.status < 500 and not any(said(call) for call in rig.calls() if call.account != "a")


@on("responses")
@pytest.mark.parametrize(
    "headers",
    [
        pytest.param({}, marks=combo(settings={"history_ttl": 0}), id="history-ttl-0"),
        pytest.param({"x-context-relay-rewrite": "off"}, id="rewrite-off"),
    ],
)
def test_a_chain_that_was_not_stored_stays_with_its_owner_and_waits_for_its_reset(rig, headers):
    talk = rig.conversation(chained=True, headers=headers)
    rig.set("a", used=0.97, resets_in=4000)
    assert [talk.say().account, talk.say().account] == ["a", "a"]
    rig.set("a", used=1)
    reply = talk.say()
    assert reply.status == 429 and 3950 <= int(reply.headers["retry-after"]) <= 4005 and rig.tried() == "a a a"


@on("responses")
@combo(a=Account(), b=Account(), settings={"history_limit": "1MB"})
def test_a_callers_oldest_pictures_go_at_the_history_limit_and_another_callers_stay(rig):
    def with_picture(number, **options):
        talk = rig.conversation(chained=True, session=f"{rig.name}-{number}", **options)
        assert talk.say([picture("responses", number, side=320)]).account == "a"  # 410 kB
        return talk

    others, oldest, _, newest = with_picture(0, key=BOB), *map(with_picture, (1, 2, 3))
    eventually(lambda: len(rig.redis_keys("chain")) == 3)
    rig.set("a", used=1)
    assert [talk.say().account for talk in (others, newest)] == ["b", "b"] and rig.last().images == 1
    assert oldest.say().status == 429


@two_proxies
@on("responses")
@streamed_or_not
def test_reasoning_of_the_old_account_is_removed_and_that_of_the_new_one_kept(rig):
    talk = rig.conversation(**REASONING)
    for spent in ("", "", "a", "", ""):
        rig.set(*spent, used=1)
        talk.url = rig.url(len(talk.items))
        assert talk.say().finished
    assert rig.tried() == "a a a b b b" and not rig.refusals()
    assert [count(call, "encrypted_content") for call in rig.calls()] == [0, 1, 2, 0, 1, 2]


@on("responses")
def test_a_blob_of_unknown_origin_is_removed_once_it_has_been_refused(rig):
    talk = rig.conversation(**REASONING).user("Begin.")
    talk.items.append({"type": "reasoning", "id": "rs_elsewhere", "summary": [], "encrypted_content": "gAAAAelsewhere"})
    talk.assistant("FACT-kept")
    assert [talk.say().account, talk.say().account] == ["a", "a"]
    assert len(rig.refusals()) <= 1 and said(rig.last()) == ["FACT-kept"]


@spread("messages-streamed", apis=["messages"])
def test_thinking_of_the_old_account_is_removed_and_that_of_the_new_one_kept(rig):
    talk = rig.conversation(**THINKING)
    for spent in ("", "", "a", "", ""):
        rig.set(*spent, used=1)
        assert talk.say().finished
    assert rig.tried() == "a a a b b b" and not rig.refusals() and rig.last().body["thinking"]
    assert [count(call, "signature") for call in rig.calls()] == [0, 1, 2, 0, 1, 2]


@on("messages")
@combo(a=Account(), b=Account(state={"thinking_leads_tools": True}))
def test_a_move_inside_a_thinking_tool_loop_is_accepted(rig):
    talk = rig.conversation(**THINKING)
    rig.script("a", {"tool_calls": [{"name": "read_file", "id": "toolu_1"}]})
    talk.say("Read it.")
    rig.set("a", used=1)
    assert talk.tool_result("toolu_1", "FACT-result").send().account == "b" and said(rig.last()) == ["FACT-result"]


@on("messages")
@combo(settings={"handoff_delivery": "once"})
def test_thinking_signed_over_a_handoff_goes_when_the_handoff_does(rig):
    talk = rig.with_handoff(**THINKING)
    rig.set("a", used=1)
    assert [talk.say().account for _ in range(3)] == ["b", "b", "b"] and not rig.refusals()
    assert [count(call, "signature") for call in rig.calls("b")] == [0, 0, 1]


@two_proxies
@pytest.mark.parametrize(
    ("api", "call_id"),
    [("chat", "call_" + "x" * 90), ("responses", "call_" + "x" * 90), ("messages", "functions.read_file:0")],
    ids=["chat", "responses", "messages"],
)
@combo(a=Account(state={"used": 1}), b=Account())
def test_a_tool_id_that_the_new_account_would_refuse_is_rewritten_the_same_way_each_turn(rig, call_id):
    talk = rig.conversation().user("Read it.").tool_call(call_id, "x.py").tool_result(call_id, "x = 1")
    assert talk.send().account == "b"
    talk.url = rig.url(1)
    assert talk.say().account == "b" and not rig.refusals()
    first, second = (call.body.get("messages") or call.body["input"] for call in rig.calls("b"))
    assert second[: len(first)] == first


def compacted_by_the_provider(rig):
    talk = rig.conversation(**REASONING)
    markers = talk.work(4, said=50)
    talk.items.append({"type": "compaction_trigger"})
    talk.items = talk.send().output
    assert [item["type"] for item in talk.items] == ["compaction"]
    assert talk.say().account == "a" and count(rig.last(), "encrypted_content") == 1
    rig.set("a", used=1)
    return talk, markers


@two_proxies
@on("responses")
@streamed_or_not
def test_an_encrypted_compaction_item_is_replaced_by_the_history_that_it_stands_for(rig):
    talk, markers = compacted_by_the_provider(rig)
    for proxy in (1, 0):
        talk.url = rig.url(proxy)
        assert talk.say().account == "b" and said(rig.last()) == markers
    assert not rig.refusals()


@on("responses")
@streamed
@combo(settings={"history_ttl": 0})
def test_a_compaction_item_that_cannot_be_replaced_is_never_dropped(rig):
    talk, _ = compacted_by_the_provider(rig)
    assert talk.say().status == 429 and not rig.calls("b")
