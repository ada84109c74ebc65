import json
import random

import pytest

from litellm_context_relay.wire import read, reply_reader

THOUGHT = {"type": "thinking", "thinking": "Hm.", "signature": "sig-nature"}
REASONING = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "blob"}
MESSAGE = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Héllo 🙂"}]}
USAGE = {"input_tokens": 100, "output_tokens": 7}


def chunk(finish=None, **delta):
    return {"id": "r1", "choices": [{"index": 0, "delta": delta, "finish_reason": finish}]}


def delta(**fields):
    return {"type": "content_block_delta", "delta": fields}


CACHED = {"input_tokens": 10, "cache_read_input_tokens": 70, "cache_creation_input_tokens": 20}
# Each stream: the events before any content, then the rest up to the terminal one.
STREAMS = {
    "chat": (
        [chunk(role="assistant", content="")],
        [
            chunk(reasoning_content="Hm.", thinking_blocks=[THOUGHT]),
            chunk(content="Héllo 🙂"),
            chunk("length") | {"usage": {"prompt_tokens": 100, "completion_tokens": 7}},
        ],
    ),
    "responses": (
        [
            {"type": "response.created", "response": {"id": "r1"}},
            {"type": "codex.rate_limits", "rate_limits": {}},
            {"type": "response.output_item.done", "item": REASONING},
            {"type": "response.output_item.added", "item": MESSAGE | {"content": []}},
        ],
        [
            {"type": "response.output_text.delta", "delta": "Héllo 🙂"},
            {"type": "response.output_item.done", "item": MESSAGE},
            {"type": "response.incomplete", "response": {"id": "r1", "output": [], "usage": USAGE}},
        ],
    ),
    "messages": (
        [
            {"type": "message_start", "message": {"id": "r1", "content": [], "usage": CACHED}},
            {"type": "ping"},
            {"type": "content_block_start", "content_block": {"type": "thinking", "thinking": ""}},
        ],
        [
            delta(thinking="Hm."),
            delta(signature="sig-"),
            delta(signature="nature"),
            {"type": "content_block_stop"},
            delta(text="Héllo 🙂"),
            {"type": "message_delta", "delta": {}, "usage": {"input_tokens": 0, "output_tokens": 7}},
            {"type": "message_stop"},
        ],
    ),
}
each_api = pytest.mark.parametrize("api", STREAMS)


def fed(api, chunks):
    reader = reply_reader(api)
    for each in chunks:
        reader.feed(each)
    return reader.reply


@each_api
def test_a_stream_starts_with_content_and_finishes_with_its_terminal_event(api):
    opening, rest = STREAMS[api]
    assert not fed(api, opening).started and fed(api, opening + rest[:1]).started
    assert not fed(api, opening + rest[:-1]).finished
    reply = fed(api, opening + rest)
    assert (reply.finished, reply.id, reply.input_tokens, reply.output_tokens) == (True, "r1", 100, 7)
    assert "".join(reply.text) == "Héllo 🙂"
    resent = {"input": [REASONING], "messages": [{"role": "assistant", "content": [THOUGHT]}]}
    assert tuple(reply.blobs) == read(api, resent).items[0].blobs


@each_api
def test_events_split_anywhere_read_the_same(api):
    events, rng = [event for part in STREAMS[api] for event in part], random.Random(api)
    for _ in range(100):
        end = rng.choice(["\n", "\r\n"])
        text = "".join(f"event: x{end}data: {json.dumps(event, ensure_ascii=False)}{end}{end}" for event in events)
        data = rng.choice([text, text.encode()])
        cuts = [0, *sorted(rng.sample(range(len(data)), rng.randint(0, 200))), len(data)]
        assert fed(api, [data[a:b] for a, b in zip(cuts, cuts[1:], strict=False)]) == fed(api, events)  # noqa: RUF007


@pytest.mark.parametrize(
    ("api", "event"),
    [
        ("chat", chunk("error") | {"error": {"code": "busy"}}),
        ("responses", {"type": "response.failed", "response": {"error": {"code": "busy"}}}),
        ("responses", {"type": "response.completed", "response": {"status": "failed", "error": {"code": "busy"}}}),
        ("responses", {"type": "error", "code": "busy"}),
        ("messages", {"type": "error", "error": {"type": "busy"}}),
    ],
)
def test_a_failed_stream_never_finishes(api, event):
    reply = fed(api, [event, STREAMS[api][1][-1]])
    assert not reply.finished and "busy" in json.dumps(reply.error)


def test_output_items_are_copies_and_survive_an_empty_final_list():
    events = json.loads(json.dumps([event for part in STREAMS["responses"] for event in part]))
    reply = fed("responses", events)
    events[-2]["item"]["content"][0]["text"] = "[masked]"
    assert reply.output == [REASONING, MESSAGE] and reply.rate_limits == events[1]


def test_a_background_response_is_not_finished():
    reader = reply_reader("responses")
    reader.whole({"id": "r1", "status": "queued", "output": []})
    assert not reader.reply.finished and reader.reply.error is None


def test_a_blob_is_the_same_inside_litellms_wrapper():
    wrapped = REASONING | {"encrypted_content": "litellm_enc:bW9kZWxfaWQ6d29yaw==;blob"}
    plain, inside = (item.blobs[0] for item in read("responses", {"input": [REASONING, wrapped]}).items)
    assert plain == inside and (plain.maker, inside.maker) == (None, "work")


SEARCHES = {"server_tool_use": {"web_search_requests": 2}}


@pytest.mark.parametrize(
    ("api", "event", "is_summed"),
    [
        ("chat", {"usage": {"prompt_tokens": 9} | SEARCHES}, True),
        ("messages", {"type": "message_delta", "usage": SEARCHES}, True),
        ("messages", {"type": "message_delta", "usage": {"server_tool_use": {"web_search_requests": 0}}}, False),
        ("messages", {"type": "content_block_start", "content_block": {"type": "mcp_tool_use"}}, True),
        ("messages", {"type": "content_block_start", "content_block": {"type": "tool_use"}}, False),
        ("responses", {"type": "response.output_item.done", "item": {"type": "web_search_call"}}, True),
        ("responses", {"type": "response.output_item.done", "item": {"type": "function_call"}}, False),
    ],
)
def test_usage_is_summed_only_where_the_provider_ran_tools_of_its_own(api, event, is_summed):
    assert fed(api, [event]).usage_is_summed is is_summed
