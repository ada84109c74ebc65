"""Recall through a real proxy: hidden rounds that the official SDKs read as one reply."""

import json

import pytest

from tests.support.conversation import READ_TOOL, anthropic_client, openai_client, prose
from tests.support.recalling import (
    NEEDLE,
    OWN_CALL,
    RECALL,
    TOOL,
    WINDOW,
    answer_own_call,
    buried,
    long_loop,
    recalling,
)
from tests.support.rig import (
    APIS,
    Account,
    combo,
    eventually,
    every_api,
    on,
    provider_error,
    spread,
    streamed,
    streamed_or_not,
    two_proxies,
)

SMALL = Account(window=WINDOW)
small = combo(a=SMALL)
every_route = pytest.mark.parametrize(
    ("api", "upstream"),
    [
        *((api, api) for api in APIS),
        ("chat", "messages"),
        ("chat", "bridge"),
        ("responses", "messages"),
        ("messages", "responses"),
    ],
)
THINKING = {
    "chat": {"reasoning_effort": "low", "max_tokens": 2048},
    "responses": {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"], "store": False},
    "messages": {"thinking": {"type": "enabled", "budget_tokens": 1024}},
}


def loop(rig, **options):
    # The combo's name makes the history unlike any other test's.
    return long_loop(rig.conversation(**options), f"Make the suite of {rig.name} pass.")


def saw_needle(rig):
    return [NEEDLE in call.text for call in rig.calls()]


def history(call):
    return call.body.get("messages") or call.body["input"]


def through_stream_helper(talk):
    """The events that the SDK's helper yields, and the reply that it puts together from them."""
    body = talk.body()
    del body["stream"]
    if talk.api == "messages":
        with anthropic_client(talk.url, talk.key).messages.stream(**body) as stream:
            return list(stream), stream.get_final_message()
    client = openai_client(talk.url, talk.key)
    if talk.api == "responses":
        with client.responses.stream(**body) as stream:
            return list(stream), stream.get_final_response()
    body["extra_body"] = {"tools": body.pop("tools")}  # the helper takes only strict ones
    with client.chat.completions.stream(**body, stream_options={"include_usage": True}) as stream:
        return list(stream), stream.get_final_completion()


@every_route
@streamed_or_not
@small
def test_the_client_gets_one_reply_with_the_text_of_every_round(rig, upstream):
    talk = loop(rig, **({"stream_options": {"include_usage": True}} if rig.stream and rig.api == "chat" else {}))
    rig.script("a", recalling("Let me look. "), {"text": "It is 48213."})
    reply = talk.send()
    assert reply.text == "Let me look. It is 48213." and saw_needle(rig) == [False, True] and not rig.refusals()
    assert TOOL not in json.dumps([reply.events, reply.output]) and "zebrafish" not in json.dumps(reply.events)
    assert reply.input_tokens == rig.last().tokens
    assert all(bool(call.body.get("stream")) == rig.stream for call in rig.calls())


@every_route
@streamed
@small
def test_the_sdks_stream_helpers_put_the_rounds_together(rig, upstream):
    rig.script("a", recalling("One. "), recalling(), {"text": "Two.", "tool_calls": [OWN_CALL]})
    events, final = through_stream_helper(loop(rig))
    assert len(rig.calls()) == 3 and not rig.refusals() and TOOL not in final.model_dump_json(warnings=False)
    if rig.api == "chat":
        message = final.choices[0].message
        assert (message.role, message.content, final.choices[0].finish_reason) == (
            "assistant",
            "One. Two.",
            "tool_calls",
        )
        assert [json.loads(call.function.arguments) for call in message.tool_calls] == [OWN_CALL["arguments"]]
        assert len({event.chunk.id for event in events if event.type == "chunk"}) == 1
        assert final.usage.prompt_tokens == rig.last().tokens
    elif rig.api == "responses":
        numbers = [event.sequence_number for event in events if hasattr(event, "sequence_number")]
        assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))
        added = [event for event in events if event.type == "response.output_item.added"]
        assert [event.output_index for event in added] == list(range(len(added)))
        assert [event.type for event in events].count("response.created") == 1 and events[0].response.id == final.id
        assert final.output_text == "One. Two." and json.loads(final.output[-1].arguments) == OWN_CALL["arguments"]
    else:
        assert "".join(block.text for block in final.content if block.type == "text") == "One. Two."
        assert (final.stop_reason, final.content[-1].input) == ("tool_use", OWN_CALL["arguments"])
        assert final.usage.input_tokens == rig.last().tokens


@every_api
@streamed
@small
def test_the_first_rounds_text_arrives_before_the_second_round_answers(rig):
    rig.script("a", recalling("Let me look. ", then={"fault": "hang"}))
    reply = loop(rig).send(leave_at_first_text=True)
    assert reply.text and "Let me look. ".startswith(reply.text)
    rig.set("a", fault=None)


@every_route
@streamed
@pytest.mark.parametrize("fault", ["cut", "late", "quit"])
@combo(a=SMALL, b=SMALL)
def test_a_stream_that_breaks_in_a_hidden_call_moves_on_unseen(rig, upstream, fault):
    rig.script("ab", recalling(fault=fault), recalling())
    reply = loop(rig).send()
    assert reply.finished and reply.text == f"Answered by {rig.id('b')}." and TOOL not in json.dumps(reply.events)
    assert rig.tried() == "a b b" and saw_needle(rig) == [False, False, True]


@two_proxies
@spread("chat-whole", modes=["whole"])
@small
def test_a_chat_without_tools_gets_the_passage_that_its_question_is_about_on_any_proxy(rig):
    pasted = f"{rig.name}\n{prose(15_000)}\n{buried()}\n{prose(15_000, 1)}"
    talk = rig.conversation(tools=[]).user(pasted).assistant("I have read it.")
    assert talk.say("Thank you.").actions == {"compacted"}
    talk.url = rig.url(1)
    assert talk.say("Where do the zebrafishes listen?").account == "a" and saw_needle(rig) == [False, True]
    first, second = map(history, rig.calls())
    assert second[: len(first) - 1] == first[:-1] and NEEDLE in json.dumps(second[-1])
    assert not rig.last().tools and not rig.refusals()


@on("chat", "messages")
@pytest.mark.parametrize(
    "params",
    [
        pytest.param(params, marks=combo(a=Account(WINDOW, "messages", params)), id=next(iter(params)))
        for params in (
            {"enable_prompt_caching": True},
            {"cache_control_injection_points": [{"location": "message", "index": -1}]},
        )
    ],
)
def test_passages_stay_where_litellm_puts_a_cache_mark_after_them(rig, params):
    pasted = f"{rig.name}\n{prose(15_000)}\n{buried()}\n{prose(15_000, 1)}"
    talk = rig.conversation(tools=[]).user(pasted).assistant("I have read it.")
    assert talk.say("Where do the zebrafishes listen?").account == talk.say("Thank you.").account == "a"
    first, second = rig.calls()
    assert "cache_control" in json.dumps(first.body["messages"][-1])
    assert NEEDLE in first.text and second.text.startswith(first.text)


@two_proxies
@spread("responses-whole", modes=["whole"])
@small
def test_what_was_recalled_stays_the_same_on_later_turns_and_any_proxy(rig):
    talk = loop(rig)
    rig.script("a", recalling())
    assert talk.say("Why?").account == "a"
    talk.url = rig.url(1)
    assert talk.say().account == "a"
    talk.url = rig.url(0)
    assert talk.say().account == "a" and saw_needle(rig) == [False, True, True, True] and not rig.refusals()
    second, third = map(history, rig.calls()[2:])
    assert third[: len(second) - 1] == second[:-1] and NEEDLE in json.dumps(second[:-1])


@small
def test_only_the_query_is_stored_and_the_next_compaction_ends_it(rig):
    talk = loop(rig)
    rig.script("a", recalling())
    assert talk.say("Which port was it?").account == "a"
    stored = json.dumps([rig.redis.hgetall(key) for key in rig.redis_keys("session")])
    assert "zebrafish" in stored and "48213" not in stored
    talk.work(8, said=100, read=900)
    assert talk.say().account == "a" and TOOL not in json.dumps(history(rig.last()))


@spread("chat-streamed", "responses-streamed", "messages-whole")
@small
def test_a_recall_beside_the_clients_own_call_is_answered_with_the_next_turn(rig):
    talk = loop(rig)
    rig.script("a", recalling("Both.", RECALL, OWN_CALL))
    reply = talk.send()
    assert "src/own.py" in json.dumps(reply.output) and TOOL not in json.dumps([reply.events, reply.output])
    assert answer_own_call(talk, reply).send().account == "a"
    assert saw_needle(rig) == [False, True] and not rig.refusals()


@spread("messages-whole", modes=["whole"])
@small
def test_after_three_rounds_the_model_has_only_the_clients_tools(rig):
    rig.script("a", recalling(times=9))
    assert loop(rig).send().account == "a" and not rig.refusals()
    assert [call.tools for call in rig.calls()] == [["read_file", TOOL]] * 3 + [["read_file"]]


@pytest.mark.parametrize(
    ("api", "upstream"),
    [("messages", "messages"), ("responses", "responses"), ("responses", "messages"), ("messages", "responses")],
)
@streamed_or_not
@combo(a=Account(window=WINDOW, state={"thinking_leads_tools": True}))
def test_signed_reasoning_survives_hidden_rounds_and_the_turns_after_them(rig, upstream):
    talk = loop(rig, **THINKING[rig.api]).assistant("Ready.")
    rig.script("a", recalling(), {"tool_calls": [OWN_CALL]}, recalling("Again. "))
    reply = talk.say("Which port was it?")
    assert any(mark in json.dumps(history(rig.last())) for mark in ('"signature"', '"encrypted_content"'))
    assert answer_own_call(talk, reply).send().text == "Again. " + f"Answered by {rig.id('a')}."
    assert talk.say().account == "a" and not rig.refusals()
    assert all(call.body.get("thinking") or call.body.get("reasoning") for call in rig.calls())


@streamed_or_not
@combo(a=Account(window=WINDOW, state={"thinking_leads_tools": True}), upstream="messages")
def test_claudes_thinking_goes_back_to_it_behind_the_chat_api(rig):
    rig.script("a", recalling())
    assert loop(rig, **THINKING["chat"]).assistant("Ready.").say("Which port was it?").account == "a"
    assert rig.last().body["thinking"] and history(rig.last())[-2]["content"][0]["signature"] and not rig.refusals()


@two_proxies
@on("responses")
@streamed_or_not
@pytest.mark.parametrize("calls", [[RECALL], [RECALL, OWN_CALL]], ids=["alone", "beside"])
@small
def test_a_response_chain_goes_on_after_a_recall(rig, calls):
    talk = loop(rig, chained=True, reasoning={"effort": "low"})
    rig.script("a", recalling("Let me look. ", *calls))
    reply = talk.send()
    talk.url = rig.url(1)
    assert (answer_own_call(talk, reply).send() if calls[1:] else talk.say()).account == "a"
    assert NEEDLE in rig.last().text and "Let me look." in rig.last().text
    assert talk.say().account == "a" and NEEDLE in rig.last().text and not rig.refusals()


@spread("responses-whole", "messages-streamed", apis=["responses", "messages"])
@combo(a=SMALL, b=SMALL)
def test_a_later_round_fails_over_without_the_first_accounts_reasoning(rig):
    talk = loop(rig, **THINKING[rig.api]).assistant("Ready.")
    rig.script("a", recalling(then={"used": 1}))
    assert talk.say("Which port was it?").account == "b"
    assert rig.tried() == "a a b" and NEEDLE in rig.last().text and not rig.refusals()


@every_api
@streamed_or_not
@small
def test_a_later_round_that_no_account_serves_gives_an_error_and_no_normal_ending(rig):
    rig.script("a", recalling("Let me look. ", then={"error": provider_error(500, "Out of order.")}))
    reply = loop(rig).send()
    assert not reply.finished and "Out of order." in reply.error
    assert reply.status == (200 if rig.stream else 500)


@every_api
@streamed_or_not
@small
def test_a_model_that_only_ever_recalls_gives_an_error_and_no_empty_answer(rig):
    rig.script("a", recalling(offers="", times=9))
    reply = loop(rig).send()
    assert not reply.finished and "gave no answer" in reply.error and TOOL not in json.dumps(reply.events)
    assert reply.status == (200 if rig.stream else 502) and len(rig.calls()) == 4


@every_api
@streamed_or_not
@combo(
    a=SMALL, spare=Account(group="spare"), config={"router_settings": {"fallbacks": [{"{combo}": ["{combo}-spare"]}]}}
)
def test_the_operators_fallback_can_serve_a_later_round(rig):
    rig.script("a", recalling("Let me look. ", then={"used": 1}))
    assert loop(rig).send().text == f"Let me look. Answered by {rig.id('spare')}."
    assert rig.tried() == "a a spare" and rig.last().tools == ["read_file"]


@on("responses")
@streamed
@small
def test_tools_that_come_as_an_input_item_get_the_tool_there(rig):
    talk = loop(rig, store=False)
    namespace = {"type": "namespace", "name": "functions", "description": "", "tools": [READ_TOOL["responses"]]}
    talk.items.insert(0, {"type": "additional_tools", "role": "developer", "tools": [namespace]})
    del talk.fields["tools"]
    rig.script("a", recalling())
    assert talk.send().account == "a" and saw_needle(rig) == [False, True] and not rig.last().body.get("tools")


@spread("chat-streamed", apis=["chat"])
@small
def test_a_clients_own_tool_of_that_name_is_left_to_the_client(rig):
    own = {"type": "function", "function": {"name": TOOL, "parameters": {"type": "object"}}}
    rig.script("a", recalling())
    reply = loop(rig, tools=[READ_TOOL["chat"], own]).send()
    assert reply.output[0]["tool_calls"][0]["function"]["name"] == TOOL and rig.last().tools == ["read_file", TOOL]


@combo(a=SMALL, settings={"recall": False})
def test_recall_can_be_turned_off(rig):
    assert loop(rig).send().actions == {"compacted"} and TOOL not in json.dumps(rig.last().body)


@streamed
@small
def test_the_turns_event_counts_its_recalls(rig):
    rig.script("a", recalling("", RECALL, {"name": TOOL, "arguments": {"ref": "m2"}}))
    assert loop(rig, session=rig.name).send().account == "a"
    events = eventually(lambda: rig.admin(f"events?combo={rig.name}").json()["events"])
    assert [event["recalls"] for event in events if event["kind"] == "turn"] == [2]
