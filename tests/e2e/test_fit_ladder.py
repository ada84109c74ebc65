"""Compacting a history for an account that is too small for it."""

import json
import re
from concurrent.futures import ThreadPoolExecutor

from tests.support.conversation import SYSTEM, prose
from tests.support.rig import BOB, HANDOFF, Account, combo, eventually, every_api, on, spread, streamed, two_proxies

WINDOW = 12_000
RULE = "Leave the billing code alone. RULE-first"
big_then_small = combo(a=Account(), b=Account(window=WINDOW))


def opened(rig, **options):
    # The combo's name makes the history unlike any other test's, whose compaction the proxy would reuse.
    return rig.conversation(**options).user(RULE).assistant(f"Understood, {rig.name}.")


def outgrown(rig, rounds=20, *, said=1000, read=0, **options):
    """A conversation too long for b, served once by a, which is then spent. Gives it and its marker words."""
    talk = opened(rig, **options)
    markers = talk.work(rounds, said=said, read=read)
    assert talk.say().account == "a"
    rig.set("a", used=1)
    return talk, markers


def unseen(rig, *words):
    text = rig.last().text
    return [word for word in words if word not in text]


def history(call):
    return call.body.get("messages") or call.body["input"]


@spread("chat-streamed", "responses-whole", "messages-streamed")
@big_then_small
def test_a_long_conversation_goes_on_in_a_small_window_with_room_to_grow(rig):
    talk, markers = outgrown(rig, read=500)
    reply = talk.say("Finish up. RULE-last")
    assert reply.account == "b" and reply.actions == {"switched", "compacted"} and not rig.refusals()
    assert not unseen(rig, SYSTEM, RULE, "RULE-last", "Take step 0.", "part_0.py", *markers)
    assert rig.last().tokens <= WINDOW * 0.8 and len(re.findall(r"\d[\d,]{3,}", reply.reason)) >= 2
    if reply.usage:
        assert reply.input_tokens == rig.last().tokens


@spread("messages-whole", modes=["whole"])
@big_then_small
def test_old_tool_output_is_masked_without_a_model_and_the_newest_is_kept(rig):
    talk, markers = outgrown(rig, said=10, read=1500)
    newest = prose(1500, seed=999)
    assert (
        talk.user("Read one more.").tool_call("call_new", "src/new.py").tool_result("call_new", newest).send().finished
    )
    assert not unseen(rig, newest, *markers) and not rig.summaries() and not rig.refusals()


@spread("responses-whole", modes=["whole"])
@big_then_small
def test_an_oversized_tool_result_is_clipped_in_the_middle(rig):
    rig.set("a", used=1)
    talk = rig.conversation().user(RULE).tool_call("call_1", "build.log")
    assert (
        talk.tool_result("call_1", f"FACT-head {prose(15_000)} FACT-middle {prose(15_000)} FACT-tail").send().finished
    )
    clipped = rig.last().text.partition("<earlier_text")[0]
    assert not unseen(rig, RULE) and re.findall(r"FACT-(head|middle|tail)", clipped) == ["head", "tail"]


@big_then_small
def test_the_users_last_message_is_never_clipped(rig):
    talk, _ = outgrown(rig)
    message = prose(7500, seed=999)
    assert talk.say(message).account == "b" and not unseen(rig, message)


@two_proxies
@spread("chat-whole", modes=["whole"])
@big_then_small
def test_a_compaction_is_made_once_and_every_proxy_sends_the_same_bytes(rig):
    talk, _ = outgrown(rig)
    assert talk.say().account == "b"
    made = len(rig.summaries())
    for proxy in (1, 0, 1):
        before, talk.url = rig.last(), rig.url(proxy)
        assert talk.say().actions == {"compacted"}
        after = rig.last()
        *earlier, _with_passages = history(before)
        assert history(after)[: len(earlier)] == earlier and after.system == before.system
    assert len(rig.summaries()) == made


@big_then_small
def test_a_growing_history_extends_its_compaction_from_the_last_summary(rig):
    talk, early = outgrown(rig)
    talk.say()
    made = len(rig.summaries())
    late = talk.work(10)
    assert talk.say().account == "b" and not unseen(rig, RULE, *early, *late)
    further = rig.summaries()[made:]
    assert further and not any(prose(1000, seed=0)[:200] in call.text for call in further)


@two_proxies
@big_then_small
def test_two_requests_that_need_the_same_compaction_make_one(rig):
    talk, _ = outgrown(rig)
    twin = rig.conversation(1)
    twin.items = list(talk.items)
    rig.set("b", summary_delay=0.3)
    with ThreadPoolExecutor() as pool:
        assert [reply.account for reply in pool.map(lambda each: each.say(), (talk, twin))] == ["b", "b"]
    prompts = [call.text for call in rig.summaries()]
    first, second = rig.calls("b")
    assert len(prompts) == len(set(prompts)) and first.body == second.body


@big_then_small
def test_an_edited_history_gets_no_summary_of_what_it_no_longer_holds(rig):
    talk, markers = outgrown(rig)
    talk.say()
    talk.items = json.loads(json.dumps(talk.items).replace(markers[2], "FACT-edited"))
    assert talk.say().account == "b" and unseen(rig, markers[2], "FACT-edited") == [markers[2]]


@big_then_small
def test_a_compaction_is_not_shared_between_callers(rig):
    talk, _ = outgrown(rig)
    talk.say()
    made, talk.key = len(rig.summaries()), BOB
    assert talk.say().account == "b" and len(rig.summaries()) > made


@big_then_small
def test_a_foreseen_move_is_prepared_on_the_large_account_and_the_handoff_fits_too(rig):
    talk = opened(rig)
    markers = talk.work(20)
    rig.set("a", used=0.9)
    talk.say()
    eventually(lambda: rig.handoffs() and len(rig.summaries("a")) >= 2 and not rig.redis_keys("lock"))
    rig.set("a", used=1)
    assert talk.say().actions == {"switched", "handoff", "compacted"}
    assert not rig.summaries("b") and not unseen(rig, HANDOFF, RULE, *markers) and not rig.refusals()


@combo(a=Account(), b=Account(window=WINDOW), cheap=Account(group="cheap"), settings={"handoff_model": "{combo}-cheap"})
def test_the_handoff_model_writes_the_bridge_where_one_is_set(rig):
    talk, markers = outgrown(rig)
    assert talk.say().account == "b" and not unseen(rig, *markers)
    assert {call.account for call in rig.summaries()} == {"cheap"}


@big_then_small
def test_a_history_many_times_the_summarisers_window_loses_no_chunk_even_when_throttled(rig):
    talk, markers = outgrown(rig, 30, said=5000)
    rig.set("b", summary_fault="throttle", summary_times=2)
    reply = talk.say()
    assert reply.account == "b" and "compacted" in reply.actions and "continued" not in reply.actions
    assert not unseen(rig, RULE, *markers) and not rig.refusals() and len(rig.summaries("b")) > 12


@spread("messages-whole", modes=["whole"])
@big_then_small
def test_with_no_usable_summary_the_conversation_continues_from_what_code_can_keep(rig):
    talk, markers = outgrown(rig, read=200)
    rig.set("b", summary_fault="rubbish")
    reply = talk.say("Finish up. RULE-last")
    assert reply.account == "b" and "continued" in reply.actions
    assert not unseen(rig, SYSTEM, RULE, "RULE-last", "part_0.py", markers[-1]) and "sorry" not in rig.last().text
    assert "continued" in talk.say().actions


@combo(a=Account(window=WINDOW))
def test_a_history_that_outgrows_its_only_account_is_compacted_there(rig):
    talk, markers = opened(rig), []
    for _ in range(6):
        markers += talk.work(4)
        assert talk.say().account == "a"
    assert not unseen(rig, *markers) and not rig.refusals()


@every_api
@streamed
@combo(a=Account(state={"window": WINDOW}))
def test_an_unexpected_overflow_on_the_only_account_ends_in_a_compaction(rig):
    talk = opened(rig)
    talk.work(14, said=10, read=1000)
    reply = talk.say()
    assert reply.account == "a" and "compacted" in reply.actions and not unseen(rig, RULE)


@on("responses")
@big_then_small
def test_the_items_that_lead_a_codex_request_stay(rig):
    lead = [
        {"type": "additional_tools", "role": "developer", "tools": [{"type": "custom", "name": "exec"}]},
        {"type": "message", "role": "developer", "content": "Work in the sandbox."},
        {"type": "message", "role": "user", "content": "<environment_context>/repo</environment_context>"},
    ]
    rig.set("a", used=1)
    talk = rig.conversation(system=None)
    talk.items += lead
    talk.work(20)
    assert "compacted" in talk.say().actions
    tools, *others = rig.last().body["input"][:3]
    assert tools["tools"][0] == lead[0]["tools"][0] and others == rig.calls("a")[0].body["input"][1:3]


@on("messages")
@combo(a=Account(window=WINDOW))
def test_thinking_signed_over_text_that_a_compaction_replaced_is_removed_for_good(rig):
    talk = opened(rig, thinking={"type": "enabled", "budget_tokens": 1024})
    talk.work(10)
    assert not talk.say().actions
    talk.work(2)
    assert [talk.say().actions for _ in range(3)] == [{"compacted"}] * 3
    assert not rig.refusals() and json.dumps(history(rig.last())).count('"signature"') == 2


@on("messages")
@combo(a=Account(window=WINDOW))
def test_tools_that_are_larger_than_the_window_are_sent_with_the_openings_of_their_descriptions(rig):
    schema = {"type": "object", "properties": {"path": {"type": "string"}}, "required": ["path"]}
    tools = [
        {"name": f"tool_{n}", "description": f"Job {n}.\n{prose(500, n)}", "input_schema": schema} for n in range(30)
    ]
    talk = opened(rig, tools=tools)
    assert [talk.say().actions for _ in range(2)] == [{"compacted"}] * 2 and not rig.refusals()
    sent = rig.last().body["tools"][:30]
    assert [(tool["description"], tool["input_schema"]) for tool in sent] == [
        (f"Job {n}. […]", schema) for n in range(30)
    ]


@on("responses")
@combo(a=Account(window=WINDOW))
def test_codexs_own_compaction_gets_the_whole_window_and_a_summary_of_the_rest(rig):
    talk = opened(rig, headers={"x-codex-turn-metadata": json.dumps({"request_kind": "compaction"})})
    markers = talk.work(40, said=10, read=600)
    assert talk.say("Write a summary.").finished and not unseen(rig, RULE, *markers) and not rig.refusals()
    assert rig.last().tokens > 0.85 * WINDOW and rig.summaries()


@combo(a=Account(window=WINDOW))
def test_pis_own_compaction_is_served_though_its_one_message_is_larger_than_the_window(rig):
    markers = [f"FACT-{n:03}" for n in range(30)]
    history = "\n".join(f"[Assistant]: {marker} {prose(1000, n)}" for n, marker in enumerate(markers))
    talk = rig.conversation(system="You are a context summarization assistant.")
    assert talk.say(f"<conversation>\n{history}\n</conversation>\nRULE-last").finished
    assert not unseen(rig, "RULE-last", *markers) and not rig.refusals()
