"""What is seen in a provider's own bytes, however they are cut into chunks."""

import json
import random

import httpx
import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.proxy.calling.provider_reply import EmptyReply, ProviderReply
from litellm_context_relay.wire.sse import frame
from tests.support.native_streams import AWS, FORMATS, LINES, SSE, aws_frame, converse, invoke, line, ollama

pytestmark = pytest.mark.anyio

TRICKY = 'It ends with\ndata: [DONE]\n, "finish_reason": "error" or {"type":"message_stop"}.'
DONE = b"data: [DONE]\n\n"


def chat(text=None, reason=None, **more):
    return frame({"choices": [{"delta": {"content": text}, "finish_reason": reason, **more}]})


STREAMS = {  # the content, and the ending
    "chat": (chat(TRICKY), chat(reason="stop")),
    "chat with no finish reason": (chat(TRICKY), DONE),
    "chat that fails after content": (chat(TRICKY), chat(reason="network_error")),
    "responses": (
        frame({"type": "response.output_text.delta", "delta": TRICKY}),
        frame({"type": "response.completed", "response": {"instructions": "word " * 3000}}),
    ),
    "messages": (frame({"type": "content_block_delta", "delta": {"text": TRICKY}}), frame({"type": "message_stop"})),
    "gemini": (
        frame({"candidates": [{"content": {"parts": [{"text": TRICKY}]}}]}),
        frame({"candidates": [{"finishReason": "STOP"}]}),
    ),
}


def watch(data, seed=0, content_type=SSE):
    cuts = sorted(random.Random(seed).sample(range(len(data)), min(seed, len(data))))

    async def chunks():
        for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True):
            yield data[start:end]

    response = httpx.Response(200, headers={"content-type": content_type}, content=chunks())
    reply = ProviderReply(response)
    reply.watch()
    return reply, response


@pytest.mark.parametrize("name", STREAMS)
async def test_a_stream_is_passed_on_unchanged_and_is_broken_only_without_its_ending(name):
    content, ending = STREAMS[name]
    for seed in range(0, 120, 3):
        assert await watch(content + ending, seed)[1].aread() == content + ending
        with pytest.raises(httpx.RemoteProtocolError):
            await watch(content, seed)[1].aread()


@pytest.mark.parametrize("name", FORMATS)
async def test_a_native_stream_is_broken_wherever_it_is_cut_before_its_ending(name):
    form = FORMATS[name]
    whole, begun = form.stream(3), len(form.stream(1) or form.stream(2))
    for seed in range(0, 120, 7):
        assert await watch(whole, seed, form.content_type)[1].aread() == whole
    for cut in range(begun, len(form.stream(2) + form.encode(form.ending[0])) - 2):
        with pytest.raises(httpx.RemoteProtocolError):
            await watch(whole[:cut], cut % 5, form.content_type)[1].aread()


async def test_a_tools_arguments_are_not_taken_for_ollamas_ending():
    def call(done):
        return ollama("", tool_calls=[{"function": {"name": "tick", "arguments": {"done": done, "stop_reason": "x"}}}])

    assert await watch(line(call(False) | {"done": True}), 0, LINES)[1].aread()
    with pytest.raises(httpx.RemoteProtocolError):
        await watch(line(call(True)), 0, LINES)[1].aread()


@pytest.mark.parametrize(
    ("content_type", "data"),
    [
        (SSE, frame({"type": "content-delta", "delta": "Hello"})),
        (SSE, frame({"state": {"choices": ["a"], "done": False, "model": "m"}, "generation": "Hello"})),
        (LINES, line({"text_output": "Hello"}) + b'{"text_output": "Hello"}{"text_output": "!"}'),
        (AWS, invoke({"words": "Hello"}) + aws_frame("chunk", b'{"bytes": "no base64"}') + aws_frame("new", b"\xff")),
        (AWS, bytes(64)),
        ("text/plain", b"Hello"),
        ("audio/mpeg", random.Random(0).randbytes(5000)),
    ],
    ids=["events", "a graph's state", "lines", "frames", "no frames", "text", "sound"],
)
async def test_a_stream_in_an_unknown_format_is_not_judged(content_type, data):
    assert await watch(data, 9, content_type)[1].aread() == data


async def test_an_empty_bedrock_stream_that_ends_for_want_of_room_is_an_overflow():
    reply, response = watch(converse({"messageStop": {"stopReason": "model_context_window_exceeded"}}), 9, AWS)
    with pytest.raises(EmptyReply):
        await response.aread()
    assert reply.failure.fault is Fault.OVERFLOW


async def test_ollamas_error_is_kept_in_its_own_words():
    reply, response = watch(line(ollama("Hello")) + line({"error": "The runner stopped."}), 9, LINES)
    await response.aread()
    assert reply.reported_error() == {"error": "The runner stopped."}


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (chat("") + chat(reason="insufficient_system_resource"), Fault.SERVER),
        (chat(reason="stop", native_finish_reason="error"), Fault.SERVER),
        (frame({"type": "message_delta", "delta": {"stop_reason": "model_context_window_exceeded"}}), Fault.OVERFLOW),
    ],
)
async def test_an_empty_stream_that_ends_in_an_error_is_a_failure(data, fault):
    for seed in range(0, 120, 3):
        reply, response = watch(data + DONE, seed)
        with pytest.raises(EmptyReply):
            await response.aread()
        assert reply.failure.fault is fault


def test_a_whole_empty_reply_keeps_the_providers_own_error():
    error = {"code": 429, "message": "Slow down."}
    body = {"choices": [{"message": {"content": ""}, "finish_reason": "error", "error": error}]}
    reply = ProviderReply(httpx.Response(200, content=json.dumps(body, indent=2)))
    with pytest.raises(EmptyReply):
        reply.watch()
    assert reply.reported_error() == {"error": error}
