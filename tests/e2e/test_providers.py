"""Pools of unlike providers: each one's dialect, what it cannot take, its own wordings and its usage endpoint."""

import json

import pytest

from tests.support.conversation import READ_TOOL, picture, text_part
from tests.support.operating import states
from tests.support.rig import Account, combo, eventually, every_api, on, provider_error, streamed_or_not

CHAT_ONLY = {"params": {"use_chat_completions_api": True}}
READ = {"name": "read_file", "arguments": {"path": "dates.py"}}
KEY_AT_90 = {"/api/v1/key": {"status": 200, "body": {"data": {"limit": 10, "limit_remaining": 1}}}}


def answer_the_call(talk):
    last = talk.items[-1]
    call_id = last.get("call_id") or (last.get("tool_calls") or last["content"])[-1]["id"]
    return talk.tool_result(call_id, "def parse(): ...")


@every_api
@combo(
    a=Account(model="openai/gpt-5.1"),
    b=Account(model="openai/kimi-k2.6", **CHAT_ONLY),
    c=Account(model="openai/gemini-3.1-pro-preview", **CHAT_ONLY),
    d=Account(model="anthropic/claude-sonnet-4-5"),
    e=Account(model="mistral/devstral-latest"),
    f=Account(model="hosted_vllm/qwen3-coder", **CHAT_ONLY),
)
def test_one_tool_loop_passes_through_every_family_without_a_refusal(rig, api):
    talk = rig.conversation(tools=[READ_TOOL[api]]).user("Fix the date parser.")
    for account in "abcde":
        rig.script(account, {"tool_calls": [READ], "then": {"used": 1}})
        assert talk.send().finished, rig.refusals()
        answer_the_call(talk)
        if account == "d":
            talk.user("Use the other file.")
    assert talk.send().account == "f" and not rig.refusals()
    assert rig.last().text.count("def parse") == 5


@on("messages", "responses")
@streamed_or_not
@combo(a=Account(), b=Account(model="anthropic/claude-sonnet-4-5"))
def test_a_web_search_moves_to_another_account_as_text_without_a_refusal(rig):
    talk = rig.conversation()
    rig.script("a", {"web_search": "leap years", "text": "Found it."})
    assert talk.say().finished
    rig.set("a", used=1)
    assert talk.say().account == talk.say().account == "b" and not rig.refusals()
    assert "[Web search: leap years]" in rig.last().text


@on("responses")
@combo(a=Account(model="openrouter/openai/gpt-5.1", state={"stores_responses": False}))
def test_an_account_that_stores_no_responses_is_sent_the_whole_chain(rig):
    talk = rig.conversation(chained=True)
    assert talk.say("FACT-one").account == talk.say("FACT-two").account == "a" and not rig.refusals()
    assert "FACT-one" in rig.last().text and "previous_response_id" not in rig.last().body


@on("messages")
@combo(a=Account(model="anthropic/claude-opus-4-6"), b=Account(model="anthropic/claude-opus-4-6"), c=Account())
def test_a_history_that_ends_with_the_assistant_finds_the_model_that_takes_it(rig):
    assert rig.conversation().user("Count.").assistant("One,").send().account == "c"
    assert rig.conversation(session="other").say().account == "a"


@pytest.mark.parametrize("limit", [{"max_images": 4}, {"max_bytes": 24_000}], ids=["count", "bytes"])
@on("messages", "responses")
@combo(a=Account())
def test_the_only_account_gets_the_newest_screenshots_and_the_users_own(rig, api, limit):
    rig.set("a", **limit)
    own, shots = picture(api, 99, side=32), [picture(api, number, side=32) for number in range(8)]
    talk = rig.conversation().user([text_part(api, "Match this design."), own])
    for number, shot in enumerate(shots):
        talk.tool_call(f"call_{number}", "page.png").tool_result(f"call_{number}", [shot])
    reply, sent = talk.send(), json.dumps(rig.last().body)
    assert reply.account == "a" and "adapted" in reply.actions
    assert [json.dumps(part) in sent for part in (own, shots[0], shots[-1])] == [True, False, True]


@every_api
def test_an_error_that_repeats_the_prompt_benches_nobody_and_shows_it_to_nobody(rig):
    prompt = "Your credit balance is too low, said the bank to ACME"
    rig.set("a", error=provider_error(400, prompt), when="ACME")
    assert rig.conversation().say(prompt).account == "b"
    assert rig.conversation(session="other").say().account == "a"
    assert "ACME" not in rig.admin(f"events?combo={rig.name}").raise_for_status().text


@combo(a=Account(model="openrouter/openai/gpt-4.1", state={"pages": KEY_AT_90, "dialect": "openai"}), b=Account())
def test_a_polled_quota_outlasts_per_minute_headers_and_starts_a_handoff(rig):
    talk = rig.conversation()
    assert talk.say().account == "a"
    eventually(lambda: states(rig)[0] == "warning")
    assert talk.say().account == "a" and eventually(rig.handoffs)
    litellms_own = "/v1/models/user"  # newer releases ask OpenRouter for its models
    assert [path for path in rig.control.accounts()[rig.id("a")]["polls"] if path != litellms_own] == ["/api/v1/key"]
