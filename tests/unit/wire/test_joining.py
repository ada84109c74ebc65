"""Joining rounds, in the shapes that the simulated provider does not send. The usual ones are tested end to end."""

import copy
import json

import pytest
from anthropic.lib.streaming._beta_messages import accumulate_event

from litellm_context_relay.wire import reply_reader
from litellm_context_relay.wire.joining import HIDDEN_TOOL, joined_reply, joiner_for
from litellm_context_relay.wire.opaque import encrypted_blob, handle_blob
from litellm_context_relay.wire.sse import EventParser


def join(api, *streams):
    """What the client gets, and the rounds. Fails if the joiner changes its input."""
    joiner, shown, rounds, before = joiner_for(api), [], [], copy.deepcopy(streams)
    for stream in streams:
        shown += [each for chunk in stream for each in joiner.feed(chunk)]
        rounds.append(joiner.end_round())
    shown += joiner.ending() if rounds[-1] else []
    assert streams == before
    return shown, rounds


def chunk(finish=None, id="one", usage=None, **delta):
    return {"id": id, "choices": [{"index": 0, "delta": delta, "finish_reason": finish}], "usage": usage}


def piece(index, name=None, arguments="", id=None):
    return {"index": index, "id": id, "function": {"name": name, "arguments": arguments}}


def deltas(shown, name):
    return [value for each in shown for choice in each["choices"] if (value := choice["delta"].get(name))]


def finishes(shown):
    return [choice["finish_reason"] for each in shown for choice in each["choices"] if choice["finish_reason"]]


def test_chat_without_a_hidden_call_is_passed_on_as_the_same_objects():
    stream = [chunk(role="assistant"), chunk(content="Hi"), chunk(tool_calls=[piece(0, "run", id="a")]), chunk("stop")]
    shown, _ = join("chat", stream)
    assert list(map(id, shown)) == list(map(id, stream))


def test_chat_hides_a_name_that_comes_in_pieces_and_shows_one_that_only_starts_alike():
    pieces = [piece(0, "relay_", id="a"), piece(0, "recall"), piece(1, "relay", "{}", "b"), piece(0, None, '{"ref":1}')]
    shown, (made,) = join("chat", [*(chunk(tool_calls=[each]) for each in pieces), chunk("tool_calls")])
    assert deltas(shown, "tool_calls") == [[piece(0, "relay", "{}", "b")]] and finishes(shown) == ["tool_calls"]
    assert [(call.id, call.arguments) for call in made.hidden_calls] == [("a", '{"ref":1}')] and made.awaits_client


def test_chat_tells_calls_apart_that_share_an_index_and_the_finishing_chunk():
    calls = [piece(0, HIDDEN_TOOL, "{}", "a"), piece(0, "run", "{}", "b")]
    shown, _ = join("chat", [chunk("tool_calls", content="Both.", tool_calls=calls)])
    assert deltas(shown, "tool_calls") == [[calls[1]]] and deltas(shown, "content") == ["Both."]
    assert finishes(shown) == ["tool_calls"]


def test_chat_rounds_become_paragraphs_of_one_message_with_summed_output():
    def usage(read, written):
        details = {"completion_tokens_details": {"reasoning_tokens": 1}}
        return {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written, **details}

    first = [chunk(role="assistant", content="Look."), chunk(tool_calls=[piece(0, HIDDEN_TOOL, "{}", "a")])]
    second = [chunk(id="two", role="assistant", content="Found."), chunk("stop", "two", usage(200, 7))]
    shown, _ = join("chat", [*first, chunk("tool_calls", usage=usage(100, 5))], second)
    assert "".join(deltas(shown, "content")) == "Look.\n\nFound." and deltas(shown, "role") == ["assistant"]
    assert {each["id"] for each in shown} == {"one"} and finishes(shown) == ["stop"]
    total = usage(200, 12) | {"completion_tokens_details": {"reasoning_tokens": 2}}
    assert [each["usage"] for each in shown if each["usage"]] == [total]


def test_chat_sends_streamed_thinking_and_signatures_back_whole():
    thoughts = [{"thinking": "a"}, {"thinking": "b"}, {"thinking": "", "signature": "s"}]
    stream = [chunk(thinking_blocks=[{"type": "thinking", "index": 0, **each}]) for each in thoughts]
    signed = piece(0, HIDDEN_TOOL, "{}", "a") | {"extra_content": {"google": {"thought_signature": "g"}}}
    _, (made,) = join("chat", [*stream, chunk(tool_calls=[signed]), chunk("tool_calls")])
    assert made.items[0]["thinking_blocks"] == [{"type": "thinking", "thinking": "ab", "signature": "s"}]
    assert made.items[0]["tool_calls"][0]["extra_content"] == signed["extra_content"]


@pytest.mark.parametrize(("reason", "told", "calls"), [("length", "length", 0), ("tool_calls", "stop", 1)])
def test_chat_never_ends_as_if_the_client_had_a_call_to_answer(reason, told, calls):
    shown, (made,) = join("chat", [chunk(tool_calls=[piece(0, HIDDEN_TOOL, "{", "a")]), chunk(reason)])
    assert finishes(shown) == [told] and not deltas(shown, "tool_calls") and len(made.hidden_calls) == calls


def test_chat_gives_only_the_last_rounds_records_of_the_whole_message():
    def records(n):
        return {"reasoning_items": [{"id": f"rs_{n}"}], "provider_specific_fields": {"replay": {"items": [{"n": n}]}}}

    first = [chunk(content="One. ", tool_calls=[piece(0, HIDDEN_TOOL, "{}", "a")]), chunk(**records(1)), chunk("stop")]
    shown, rounds = join("chat", first, [chunk("stop", content="Two.", **records(2))])
    assert {name: deltas(shown, name) for name in records(2)} == {name: [each] for name, each in records(2).items()}
    assert deltas(shown, "content") == ["One. ", "Two."] and rounds[0].items[0]["reasoning_items"] == [{"id": "rs_1"}]


def test_chat_passes_on_a_later_rounds_error():
    first = [chunk("tool_calls", tool_calls=[piece(0, HIDDEN_TOOL, "{}", "a")])]
    shown, rounds = join("chat", first, [chunk("error", role="assistant")])
    assert finishes(shown) == ["error"] and rounds[-1] is None


def message_stream(blocks, reason, usage, ends=True):
    """As bytes cut at odd places. A block may bring its `delta`, and say that it stays `incomplete`."""
    events = [{"type": "message_start", "message": {"id": "m", "content": [], "usage": usage | {"output_tokens": 1}}}]
    index = 0
    for block in map(dict, blocks):
        delta, incomplete = block.pop("delta", None), block.pop("incomplete", False)
        events.append({"type": "content_block_start", "index": index, "content_block": block})
        events += [{"type": "content_block_delta", "index": index, "delta": delta}] if delta else []
        events.append({"type": "content_block_stop", "index": index, "incomplete": incomplete})
        index += not incomplete
    events.append({"type": "message_delta", "delta": {"stop_reason": reason}, "usage": {"output_tokens": 5}})
    events.append({"type": "message_stop"} if ends else {"type": "error", "error": {"type": "overloaded_error"}})
    data = "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events).encode()
    return [data[at : at + 7] for at in range(0, len(data), 7)]


HIDDEN_BLOCK = {"type": "tool_use", "id": "a", "name": HIDDEN_TOOL, "input": {}}
TEXT_BLOCK = {"type": "text", "text": "né \ud83d"}


def test_messages_are_told_the_last_rounds_input_even_where_it_has_no_cached_part():
    first = message_stream([HIDDEN_BLOCK, TEXT_BLOCK], "tool_use", {"input_tokens": 3, "cache_read_input_tokens": 90})
    shown, _ = join("messages", first, message_stream([TEXT_BLOCK], "end_turn", {"input_tokens": 120}))
    events = EventParser().feed(b"".join(shown))
    assert [event.get("index") for event in events] == [None, 0, 0, 1, 1, None, None]
    assert events[1]["content_block"] == TEXT_BLOCK
    assert events[-2]["usage"] == {"input_tokens": 120, "cache_read_input_tokens": 0, "output_tokens": 10}


def test_messages_that_fail_in_a_later_round_end_with_its_error():
    first, broken = message_stream([HIDDEN_BLOCK], "tool_use", {}), message_stream([], "end_turn", {}, ends=False)
    shown, rounds = join("messages", first, broken)
    assert [event["type"] for event in EventParser().feed(b"".join(shown))] == ["message_start", "error"]
    assert rounds[-1] is None


def as_the_sdk_reads(shown):
    message = None
    for event in EventParser().feed(b"".join(shown)):
        message = accumulate_event(event=event, current_snapshot=message, json_bufs={}, request_headers={})
    return message


@pytest.mark.parametrize("dropped", [TEXT_BLOCK, HIDDEN_BLOCK | {"id": "dropped"}])
def test_messages_give_an_incomplete_blocks_place_to_the_fallback_block(dropped):
    fallback = {"type": "fallback", "from": {"model": "one"}, "to": {"model": "two"}}
    answer = {"type": "text", "text": "", "delta": {"type": "text_delta", "text": "Found."}}
    first = message_stream([dropped | {"incomplete": True}, fallback, HIDDEN_BLOCK], "tool_use", {})
    shown, rounds = join("messages", first, message_stream([answer], "end_turn", {}))
    content = as_the_sdk_reads(shown).content
    assert [block.type for block in content] == ["fallback", "text"] and content[1].text == "Found."
    assert rounds[0].items[0]["content"] == [fallback, HIDDEN_BLOCK]


@pytest.mark.parametrize(
    ("block", "reason"),
    [
        *((HIDDEN_BLOCK, reason) for reason in ("max_tokens", "schema_enforcement_failed", "server_timeout")),
        (HIDDEN_BLOCK | {"incomplete": True}, "pause_turn"),
    ],
)
def test_messages_that_were_cut_short_run_no_hidden_call(block, reason):
    shown, (made,) = join("messages", message_stream([block], reason, {}))
    assert not made.hidden_calls and as_the_sdk_reads(shown).stop_reason == reason


def test_messages_send_a_streamed_compaction_back_whole():
    filled = {"content": "So far.", "encrypted_content": "opaque"}
    block = {"type": "compaction", "content": None, "delta": {"type": "compaction_delta", **filled}}
    _, (made,) = join("messages", message_stream([block, HIDDEN_BLOCK], "tool_use", {}))
    assert made.items[0]["content"][0] == {"type": "compaction", **filled}


REASONING = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "gAAAAone"}
HIDDEN_ITEM = {"type": "function_call", "id": "fc_1", "call_id": "a", "name": HIDDEN_TOOL, "arguments": "{}"}
MESSAGE = {"type": "message", "id": "msg_1", "role": "assistant", "content": [{"type": "output_text", "text": "Hi"}]}


def response_stream(id, items, usage=None, ending="completed"):
    """As the ChatGPT back end sends it, with no items in its last event."""
    response = {"id": id, "output": [], "tools": [{"name": "run"}, {"name": HIDDEN_TOOL}]}
    events = [{"type": "response.created", "response": response}]
    for index, item in enumerate(items):
        events += [
            {"type": f"response.output_item.{s}", "output_index": index, "item": item} for s in ("added", "done")
        ]
    events.append({"type": f"response.{ending}", "response": response | {"status": ending, "usage": usage}})
    return [event | {"sequence_number": number} for number, event in enumerate(events)]


def test_responses_end_with_the_items_of_all_rounds_and_usage_under_their_own_names():
    first = response_stream("one", [REASONING, HIDDEN_ITEM], {"input_tokens": 9, "output_tokens": 5})
    shown, _ = join(
        "responses", first, response_stream("two", [MESSAGE], {"prompt_tokens": 20, "completion_tokens": 2})
    )
    assert [event["sequence_number"] for event in shown] == list(range(6)) and HIDDEN_TOOL not in json.dumps(shown)
    assert [event["output_index"] for event in shown[1:-1]] == [0, 0, 1, 1]
    last = shown[-1]["response"]
    assert (last["id"], last["output"]) == ("one", [REASONING, MESSAGE])
    assert last["usage"] == {"input_tokens": 20, "output_tokens": 7, "total_tokens": 27}


def test_a_later_response_that_fails_does_so_under_the_first_id():
    shown, rounds = join(
        "responses", response_stream("one", [HIDDEN_ITEM]), response_stream("two", [], ending="failed")
    )
    assert [(event["type"], event["response"]["id"]) for event in shown] == [
        ("response.created", "one"),
        ("response.failed", "one"),
    ]
    assert rounds[-1] is None and HIDDEN_TOOL not in json.dumps(shown)


@pytest.mark.parametrize(
    ("item", "awaits"),
    [
        ({"type": "custom_tool_call", "call_id": "b", "name": "exec"}, True),
        ({"type": "mcp_approval_request", "id": "b"}, True),
        ({"type": "shell_call", "call_id": "b", "environment": {"type": "local"}}, True),
        ({"type": "web_search_call", "id": "ws_1"}, False),
        ({"type": "clock_call", "call_id": "b"}, False),
        ({"type": "shell_call", "call_id": "b", "environment": {"type": "container_reference"}}, False),
        ({"type": "shell_call", "call_id": "answered"}, False),
    ],
)
def test_only_a_call_that_the_client_must_answer_ends_the_reply(item, awaits):
    result = {"type": "shell_call_output", "call_id": "answered"}
    assert join("responses", response_stream("one", [item, result, HIDDEN_ITEM]))[1][0].awaits_client == awaits


def replies(*outputs):
    readers = [reply_reader("responses") for _ in outputs]
    for number, (reader, output) in enumerate(zip(readers, outputs, strict=True)):
        reader.whole(
            {"id": f"resp_{number}", "output": output, "usage": {"input_tokens": 10 + number, "output_tokens": 3}}
        )
    return [reader.reply for reader in readers]


def test_reasoning_that_only_a_hidden_call_followed_is_not_sent_again():
    rounds = replies([REASONING, HIDDEN_ITEM], [MESSAGE])
    reply = joined_reply(rounds)
    assert (reply.id, reply.input_tokens, reply.output_tokens, reply.output) == ("resp_0", 11, 6, [REASONING, MESSAGE])
    assert encrypted_blob(REASONING).digest in reply.spoiled


def test_reasoning_that_something_else_followed_only_loses_its_id():
    rounds = replies([REASONING, MESSAGE, HIDDEN_ITEM])
    reply = joined_reply(rounds)
    assert reply.spoiled == {handle_blob(each).digest for each in ("rs_1", "msg_1", "fc_1")}
    assert reply.output == [REASONING, MESSAGE]
