"""A served stream on its way to the client, over a stand-in for LiteLLM's wrapper."""

from types import SimpleNamespace

import pytest

from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.proxy.calling.streams import WatchedStream
from litellm_context_relay.relay.ports import Served

pytestmark = pytest.mark.anyio

OPENING = {"type": "response.created", "response": {"id": "resp_1"}}
TEXT = {"type": "response.output_text.delta", "delta": "Hello"}
END = {"type": "response.completed", "response": {"id": "resp_1"}}


class Unreadable(dict):
    def get(self, name):
        raise RuntimeError("a fault in reading")


def watch(*chunks):
    """The stream, its `Served`, and a list of what has happened to the two."""
    happened = []

    async def source():
        try:
            for chunk in chunks:
                if isinstance(chunk, Exception):
                    raise chunk
                yield chunk
        finally:
            happened.append("closed")

    async def on_end():
        happened.append("ended")

    served = Served(SimpleNamespace(_async_generator=source()), None, on_end=on_end)
    return WatchedStream(served, "responses", lambda cause: Failure(Fault.RATE_LIMIT), "coder"), served, happened


async def test_the_relay_hears_of_the_end_before_the_last_event_is_passed_on():
    stream, served, happened = watch(OPENING, TEXT, END)
    await stream.wait_for_content()
    assert [(chunk, list(happened)) async for chunk in stream] == [(OPENING, []), (TEXT, []), (END, ["ended"])]
    assert (served.failure, served.reply.text, happened.count("ended")) == (None, ["Hello"], 1)


async def test_an_error_after_content_is_classified_and_passed_on():
    stream, served, happened = watch(TEXT, ConnectionError())
    await stream.wait_for_content()
    with pytest.raises(ConnectionError):
        [chunk async for chunk in stream]
    assert served.failure.fault is Fault.RATE_LIMIT and "ended" in happened


@pytest.mark.parametrize("at", [0, 2], ids=["before content", "after content"])
async def test_a_fault_in_our_reader_is_reported_and_costs_the_client_nothing(reported, at):
    chunks = [OPENING, TEXT, END]
    chunks.insert(at, Unreadable())
    stream, served, _ = watch(*chunks)
    await stream.wait_for_content()
    assert [chunk async for chunk in stream] == chunks
    assert served.failure is None and reported == ["coder"]


async def test_a_fault_in_the_relay_at_the_end_is_reported_and_costs_the_client_nothing(reported):
    stream, served, _ = watch(TEXT, END)
    served.on_end = lambda: 1 / 0
    assert [chunk async for chunk in stream] == [TEXT, END] and len(reported) == 1
