"""Resumed streams and notices through LiteLLM, its bridges, its logs and an operator's guardrails."""

import json

import pytest

from tests.support.conversation import PATHS, READ_TOOL
from tests.support.deployment import ESTABLISHED, UNCACHED, payloads
from tests.support.recalling import WINDOW, long_loop, recalling
from tests.support.rig import (
    ALICE,
    APIS,
    Account,
    combo,
    eventually,
    every_api,
    on,
    proxy,
    streamed,
    streamed_or_not,
    two_proxies,
)

BEGUN = "The pump failed on Tuesday, because its seal had dri"
WHOLE = BEGUN + "ed out, and so the cellar was flooded in the night. "


def break_and_go_on(rig, fault="cut", rest=WHOLE):
    """The simulator breaks a stream in the middle of its text."""
    rig.script("a", {"text": WHOLE, "fault": fault})
    rig.script("bc", {"text": rest, "times": 2})


@every_api
@streamed
@pytest.mark.parametrize(("upstream", "fault"), list(zip(APIS, ("cut", "late", "quit"), strict=True)))
def test_a_broken_stream_goes_on_from_another_account_and_later_turns_are_accepted(rig, upstream, fault):
    break_and_go_on(rig, fault)
    talk = rig.conversation()
    reply = talk.say("What happened?")
    assert reply.finished and reply.text == WHOLE and rig.tried() == "a b" and BEGUN in rig.last().text
    assert talk.say().finished and WHOLE in rig.last().text and "connection dropped" not in rig.last().text
    assert not rig.refusals()


@two_proxies
@on("responses")
@streamed
def test_a_chain_goes_on_from_a_resumed_reply_on_another_proxy(rig):
    break_and_go_on(rig)
    talk = rig.conversation(chained=True)
    assert talk.say("What happened?").text == WHOLE
    talk.url = rig.url(1)
    assert talk.say().finished and rig.last().text.count(BEGUN) == rig.last().text.count(WHOLE) == 1


@on("responses")
@streamed
@pytest.mark.parametrize("joined_by", ["resuming", "a recall"])
@combo(a=Account(window=WINDOW), b=Account(window=WINDOW))
def test_a_client_may_refer_to_the_items_of_a_joined_reply(rig, joined_by):
    reasoning = {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"]}
    if joined_by == "resuming":
        talk = rig.conversation(**reasoning).user("What happened?")
        rig.script("a", {"text": WHOLE, "fault": "cut"})
        rig.script("b", {"text": WHOLE})
    else:
        talk = long_loop(rig.conversation(tools=[READ_TOOL["responses"]], **reasoning))
        rig.script("a", recalling(WHOLE))
    output = talk.send().output
    assert len(rig.calls()) == 2 and "reasoning" in [item["type"] for item in output]
    talk.items[-len(output) :] = [{"type": "item_reference", "id": item["id"]} for item in output]
    for _ in "ab":
        reply = talk.say()
        assert reply.finished and rig.last().text.count(WHOLE) == 1 and not rig.refusals()
        rig.admin("disable", {"account": rig.id(reply.account)}).raise_for_status()


@on("responses", "messages")
@streamed
@combo(a=Account(), b=Account())
def test_a_reply_that_breaks_in_its_reasoning_goes_on_and_later_turns_are_accepted(rig, api):
    thinking = {"type": "enabled", "budget_tokens": 1024}
    reasoning = {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"], "store": False}
    talk = rig.conversation(**{"thinking": thinking} if api == "messages" else reasoning)
    rig.set("a", fault="cut", times=1)
    assert talk.say().account == talk.say().account == "b" and not rig.refusals()


@every_api
@streamed
def test_an_answer_that_does_not_join_ends_in_the_error_and_the_retry_goes_elsewhere(rig):
    break_and_go_on(rig, "late", "Pardon?")
    talk = rig.conversation()
    broken = talk.say()
    assert broken.text == BEGUN and broken.error and not broken.finished and rig.tried() == "a b c"
    assert talk.say().account == "b"


@proxy(ESTABLISHED)
@every_api
@streamed
@pytest.mark.parametrize("upstream", APIS)
def test_each_call_is_billed_once_and_the_spend_log_says_resumed(rig, upstream):
    break_and_go_on(rig)
    assert rig.conversation(**UNCACHED).say(f"What happened in {rig.name}?").text == WHOLE
    rows = sorted(payloads(rig, 2), key=lambda row: row["model_id"])
    assert [row["model_id"] for row in rows] == [rig.id("a"), rig.id("b")]
    assert all(row["response_cost"] > 0 and row["completion_tokens"] > 5 for row in rows)
    assert rows[0]["prompt_tokens"] == pytest.approx(rig.calls()[0].tokens, abs=20)
    assert "resumed" in rows[0]["metadata"]["spend_logs_metadata"]["context_relay"]["action"]


@proxy(ESTABLISHED)
@every_api
@streamed
def test_the_response_cache_never_holds_the_broken_part(rig):
    break_and_go_on(rig)
    question = f"What happened in {rig.name}?"
    assert rig.conversation().say(question).text == WHOLE
    payloads(rig, 2)
    assert rig.conversation().say(question).text == WHOLE


@proxy(ESTABLISHED)
@every_api
@streamed
def test_both_calls_are_billed_and_closed_when_the_client_leaves_in_the_second(rig):
    rig.script("a", {"text": WHOLE, "fault": "cut"})
    rig.script("b", {"text": WHOLE * 2, "fault": "stall"})
    body = rig.conversation(**UNCACHED).user(f"What happened in {rig.name}?").body()
    with rig.http.stream("POST", rig.url() + PATHS[rig.api], json=body, headers={"x-api-key": ALICE}) as reply:
        assert any("cellar" in line for line in reply.iter_lines())
    assert {row["model_id"] for row in payloads(rig, 2)} == {rig.id("a"), rig.id("b")}
    eventually(lambda: rig.last().ended)


@every_api
@streamed
@combo(a=Account(window=WINDOW), b=Account(window=WINDOW))
def test_the_round_after_a_recall_is_resumed_too(rig):
    rig.script("a", recalling("Let me look. "), {"text": WHOLE, "fault": "cut"})
    rig.script("b", {"text": WHOLE})
    talk = long_loop(rig.conversation())
    assert talk.send().text == "Let me look. " + WHOLE and rig.tried() == "a a b"
    assert talk.say().finished and not rig.refusals()


@proxy(ESTABLISHED)
@every_api
@streamed
def test_a_guardrail_sees_the_joined_text(rig):
    rig.script("a", {"text": "This much is harmless: BLOCK-" * 2, "fault": "cut"})
    rig.script("b", {"text": "is harmless: BLOCK-post"})
    reply = rig.conversation(guardrails=["post"], **UNCACHED).say(f"What happened in {rig.name}?")
    assert not reply.finished and "Blocked by post" in reply.error and rig.tried() == "a b"


@every_api
@streamed_or_not
@combo(a=Account(), b=Account(model="hosted_vllm/qwen3-coder"), settings={"notify": True})
def test_a_notice_opens_the_first_reply_from_another_model_and_reaches_no_model(rig):
    talk = rig.conversation()
    assert talk.say().account == "a"
    rig.set("a", used=1)
    notice, answer = talk.say().text.split("\n\n")
    assert notice.startswith("[relay] This reply is from qwen3-coder") and answer == f"Answered by {rig.id('b')}."
    assert talk.say().account == "b" and answer in rig.last().text and "[relay]" not in json.dumps(rig.last().body)
    assert not rig.refusals()
