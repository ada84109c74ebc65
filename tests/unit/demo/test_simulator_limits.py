"""What the simulator refuses for a model's family or an account's limits, and how its script picks a reply."""

import httpx
import pytest

from tests.support.conversation import READ_TOOL, picture, prose
from tests.support.rig import every_api, on, provider_error, streamed_or_not

READ = {"tool_calls": [{"name": "read_file", "arguments": {"path": "a.py"}}]}


@streamed_or_not
@pytest.mark.parametrize(
    ("model", "complaint"),
    [("deepseek-v4", "reasoning_content"), ("google/gemini-3-pro", "thought_signature"), ("Devstral-2", "length of 9")],
)
def test_a_family_takes_its_own_tool_calls_and_not_those_of_another_model(simulator, name, talk, model, complaint):
    talk.model = model
    simulator.script([name], [READ])
    (call,) = talk.say().output[0]["tool_calls"]
    assert talk.tool_result(call["id"], "text").send().finished
    assert complaint in talk.user("More.").tool_call("call_1", "b.py").tool_result("call_1", "text").send().error


@pytest.mark.parametrize(
    ("api", "model", "change", "complaint"),
    [
        ("chat", "mistral-large", lambda t: t.tool_call("a" * 9, "a").tool_result("a" * 9, "x").user("Stop."), "after"),
        ("chat", "qwen3-coder", lambda t: t.items.insert(0, {"role": "system", "content": "Two."}), "beginning"),
        ("messages", "claude-opus-4-6", lambda t: t.assistant("Well,"), "prefill"),
    ],
)
def test_a_family_refuses_an_order_of_messages_that_others_take(talk, model, change, complaint):
    change(talk.user("Hello."))
    sent = list(talk.items)
    assert talk.send().finished
    talk.model, talk.items = model, sent
    assert complaint in talk.send().error


@on("responses", "messages")
@streamed_or_not
def test_a_web_search_can_be_sent_back_to_its_own_account_only(simulator, name, talk):
    simulator.script([name], [{"text": "Found it.", "web_search": "retries"}])
    assert "web_search" in str(talk.say().output) and talk.say().finished
    talk.key += "b"
    assert talk.say().status in (400, 404)


@every_api
@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_images": 0}, 400), ({"max_images": 1}, 400), ({"max_bytes": 600}, 413), ({"max_images": 2}, 200)],
)
def test_pictures_and_bytes_are_limited(simulator, name, talk, api, limit, status):
    simulator.set(name, **limit)
    assert talk.say().finished
    assert talk.say([picture(api, 1), picture(api, 2)]).status == status


@pytest.mark.parametrize(
    ("api", "setting", "fields", "status"),
    [
        ("responses", {"chat_only": True}, {}, 404),
        ("chat", {"takes_reasoning": False}, {"reasoning_effort": "low"}, 400),
        ("chat", {"affordable_output": 99}, {"max_tokens": 100}, 402),
        ("chat", {"window": 1, "overflow_error": provider_error(422, "Too much.")}, {}, 422),
    ],
)
def test_an_account_refuses_what_it_cannot_do(simulator, name, talk, setting, fields, status):
    talk.fields |= fields
    assert talk.say().finished
    simulator.set(name, **setting)
    assert talk.say().status == status


def test_an_account_that_truncates_loses_the_oldest_turns_in_silence(simulator, name, talk):
    simulator.set(name, window=1000, truncates=True)
    markers = talk.work(3, said=600)
    assert 600 < talk.say().input_tokens <= 1000
    assert [marker in simulator.calls(name)[0].text for marker in markers] == [False, False, True]


@every_api
def test_a_failure_can_be_kept_for_requests_that_hold_some_text(simulator, name, talk):
    simulator.set(name, finish_reason="network_error", when="poison", times=1)
    assert [bool(talk.say(text).text) for text in ("Hello.", "poison")] == [True, False]
    talk.items = []
    assert talk.say("poison").text


def test_a_scripted_call_is_repeated_while_its_tool_is_on_offer(simulator, name, talk):
    simulator.script([name], [{"text": "one", "offers": "read_file", "times": 2, "unless": "enough"}])

    def said(text="Go.", **fields):
        talk.items, talk.fields = [], fields
        return talk.say(text).text == "one"

    tools = [READ_TOOL["chat"]]
    assert not any([said(), said(tools=tools, tool_choice="none"), said("enough", tools=tools)])
    assert [said(prose(3), tools=tools) for _ in range(3)] == [True, True, False]


def test_a_usage_page_is_served_to_its_account(simulator, name, talk):
    simulator.set(name, pages={"/api/v1/key": {"status": 200, "body": {"limit": 5}}})
    page = httpx.get(f"{simulator.url}/api/v1/key", headers={"x-api-key": talk.key}, trust_env=False)
    assert page.json() == {"limit": 5} and simulator.accounts()[name]["polls"] == ["/api/v1/key"]
