"""What is seen in a provider's own bytes, however they are cut into chunks."""

import json
import random

import httpx
import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.proxy.provider_reply import EmptyReply, ProviderReply
from litellm_context_relay.wire.sse import frame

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


def watch(data, seed=0):
    cuts = sorted(random.Random(seed).sample(range(len(data)), min(seed, len(data))))

    async def chunks():
        for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True):
            yield data[start:end]

    response = httpx.Response(200, headers={"content-type": "text/event-stream"}, content=chunks())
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


async def test_a_stream_in_an_unknown_format_is_not_judged():
    assert await watch(frame({"type": "content-delta", "delta": "Hello"}))[1].aread()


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
