"""The simulator, spoken to directly by the SDKs. The end-to-end tests mean little unless it is strict."""

import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.support.conversation import READ_TOOL, openai_client, prose
from tests.support.rig import eventually, every_api, on, provider_error, streamed, streamed_or_not

THINKING = {"type": "enabled", "budget_tokens": 1024}
REASONING = {"include": ["reasoning.encrypted_content"], "store": False}
ASK = 'Reply with {"summary", "keyDecisions", "taskProgress", "activeEntities"}.'


@every_api
@streamed_or_not
def test_a_tool_loop_runs_and_is_logged(simulator, name, talk):
    call = {"name": "read_file", "arguments": {"path": "a.py"}, "id": "call_1"}
    simulator.script([name], [{"text": "Reading.", "tool_calls": [call]}])
    first = talk.say("Open a.py")
    assert first.text == "Reading." and "a.py" in json.dumps(first.output)
    assert talk.tool_result("call_1", "x = 1").send().account == "a"
    last = simulator.calls(name)[-1]
    assert last.system == talk.system and "x = 1" in last.text and last.status == 200


def test_a_shared_script_gives_each_reply_once_to_a_request_that_matches(simulator, name, talk):
    simulator.script([name, name + "b"], [{"text": "one", "needs_tools": True}, {"text": "two", "when": "second"}])
    assert talk.say().account == "a"
    talk.fields["tools"] = [READ_TOOL["chat"]]
    assert talk.say().text == "one"
    talk.key += "b"
    assert [talk.say().text, talk.say("second").text] == [f"Answered by {name}b.", "two"]


@pytest.mark.parametrize(
    ("api", "dialect", "header", "value", "status", "words"),
    [
        ("responses", "codex", "x-codex-primary-used-percent", "60", 429, "usage_limit_reached"),
        ("messages", "subscription", "anthropic-ratelimit-unified-5h-utilization", "0.6", 429, "rate_limit_error"),
        ("messages", "anthropic", "anthropic-ratelimit-tokens-remaining", "400", 400, "credit balance"),
        ("chat", "openai", "x-ratelimit-remaining-tokens", "400", 429, "insufficient_quota"),
        ("chat", "daily", "x-ratelimit-remaining-tokens-day", "400", 429, "token_quota_exceeded"),
    ],
)
def test_quota_is_spent_reported_and_then_refused(simulator, name, talk, dialect, header, value, status, words):
    simulator.set(name, dialect=dialect, quota=1000)
    simulator.script([name], [{"text": prose(96)}])
    talk.system = None
    assert talk.say(prose(500)).headers[header] == value
    assert talk.say().finished
    refused = talk.say()
    assert refused.status == status and words in refused.error
    simulator.set(name, resets_in=0)
    assert talk.say().finished


@every_api
@pytest.mark.parametrize("missing", ["call", "result"])
def test_half_a_tool_exchange_is_refused(talk, missing):
    talk.user("Read it.").tool_call("call_1", "a.py").tool_result("call_1", "text")
    del talk.items[1 if missing == "call" else 2]
    assert talk.say().status == 400


@pytest.mark.parametrize(("api", "call_id"), [("chat", "c" * 41), ("responses", "c" * 65), ("messages", "call|1")])
def test_a_tool_id_that_the_api_cannot_take_is_refused(talk, call_id):
    assert talk.user("Read it.").tool_call(call_id, "a.py").tool_result(call_id, "text").send().status == 400


def test_a_late_system_message_is_refused(talk):
    talk.user("Hello.").items.append({"role": "system", "content": "Late."})
    assert "must be at the beginning" in talk.say().error


@every_api
def test_the_window_and_the_output_limit_are_enforced(simulator, name, talk, api):
    limit = "max_output_tokens" if api == "responses" else "max_tokens"
    simulator.set(name, window=1000, max_output=900, shared_window=True)
    outcomes = []
    for size, output in [(500, 400), (1100, 10), (10, 901), (500, 600)]:
        talk.items, talk.fields[limit] = [], output
        outcomes.append(talk.say(prose(size)).status)
    assert outcomes == [200, 400, 400, 400]


def test_the_chatgpt_back_end_takes_no_system_item_and_overflows_inside_its_stream(simulator, name):
    simulator.set(name, window=100)

    def post(role, size):
        body = {"model": "m", "stream": True, "store": False, "input": [{"role": role, "content": prose(size)}]}
        headers = {"authorization": "Bearer token", "chatgpt-account-id": name}
        return httpx.post(f"{simulator.url}/backend-api/codex/responses", json=body, headers=headers, trust_env=False)

    assert post("system", 5).json() == {"detail": "System messages are not allowed"}
    assert "response.completed" in post("developer", 5).text
    overflow = post("user", 200)
    assert overflow.status_code == 200 and "context_length_exceeded" in overflow.text


@on("responses")
def test_a_chain_is_remembered_by_its_own_account_only(simulator, name, talk):
    talk.chained = True
    assert talk.say("FACT-one").finished and talk.say().finished
    assert "FACT-one" in simulator.calls(name)[-1].text
    talk.key += "b"
    assert talk.say().error_fields["code"] == "previous_response_not_found"


@on("responses")
@streamed_or_not
def test_reasoning_and_item_ids_belong_to_their_account(talk):
    talk.fields |= REASONING
    assert talk.say().finished and talk.say().finished
    own, talk.key = talk.key, talk.key + "b"
    assert talk.say().error_fields["code"] == "invalid_encrypted_content"
    talk.items = [item for item in talk.items if item.get("type") != "reasoning"]
    assert talk.say().status == 404
    talk.key = own
    assert "without its required 'reasoning' item" in talk.say().error


@on("responses")
def test_a_compaction_item_holds_the_history_for_its_account_only(simulator, name, talk):
    compacted = openai_client(simulator.url, talk.key).responses.compact(
        model="m", input=[{"role": "user", "content": "Go."}, {"role": "assistant", "content": "FACT-one"}]
    )
    talk.items = [item.to_dict(warnings=False) for item in compacted.output]
    assert "FACT-one" not in json.dumps(talk.items)
    assert talk.say().finished and "FACT-one" in simulator.calls(name)[-1].text
    talk.key += "b"
    assert talk.say().status == 400


@on("messages")
@streamed_or_not
def test_thinking_is_bound_to_its_account_and_to_the_text_before_it(talk):
    talk.fields["thinking"] = THINKING
    assert talk.say().finished and talk.say().finished
    talk.system += " And more."
    assert "bound to a different conversation" in talk.say().error
    talk.key += "b"
    assert talk.say().error_fields["message"].endswith("Invalid `signature` in `thinking` block")


@every_api
@streamed
@pytest.mark.parametrize(
    ("fault", "content"),
    [("early", False), ("empty", False), ("cut", True), ("late", True), ("quit_early", False), ("quit", True)],
)
def test_a_stream_can_fail_before_or_after_content(simulator, name, talk, fault, content):
    simulator.set(name, fault=fault, times=1)
    broken = talk.say()
    assert (broken.status, broken.finished, bool(broken.text)) == (200, False, content)
    assert talk.say().finished


@streamed
@pytest.mark.parametrize("fault", ["hang", "stall", "silent", "pings"])
def test_a_held_call_goes_on_when_it_is_released(simulator, name, talk, fault):
    simulator.set(name, fault=fault)
    with ThreadPoolExecutor() as pool:
        pending = pool.submit(talk.say)
        assert not eventually(lambda: simulator.calls(name))[0].ended
        simulator.set(name, fault=None)
        assert pending.result().finished


def test_a_canned_error_is_sent_as_given(simulator, name, talk):
    simulator.set(name, error=provider_error(418, "No.", {"retry-after": "7"}, code="teapot"))
    reply = talk.say()
    assert (reply.status, reply.headers["retry-after"], reply.error_fields["code"]) == (418, "7", "teapot")


@every_api
def test_a_summary_is_made_of_its_input(simulator, name, talk):
    talk.system = ASK
    summary = json.loads(
        talk.say("Port the parser. We must keep src/lexer.py as it is. FACT-one. Tests are next.").text
    )
    assert summary == {
        "summary": "FACT-one Port the parser.",
        "keyDecisions": ["We must keep src/lexer.py as it is."],
        "taskProgress": "Tests are next.",
        "activeEntities": ["src/lexer.py"],
    }
    assert simulator.calls(name)[0].summary


def test_a_mistyped_control_is_named(simulator, name):
    with pytest.raises(ValueError, match="windwo"):
        simulator.set(name, windwo=1)
