"""Holds a provider's stream back until its first content, and reads it on its way to the client."""

import re
from collections import deque
from collections.abc import Callable
from typing import Any

import anyio

from litellm_context_relay.core.internal_errors import report_internal_error, reporting_errors
from litellm_context_relay.core.records import Api, Failure, Fault, Json
from litellm_context_relay.relay.ports import Served
from litellm_context_relay.wire import reply_reader
from litellm_context_relay.wire.joining import is_in_hidden_call

_WHOLE_EVENTS = re.compile(rb".*\n\r?\n", re.DOTALL)
_CUT_SHORT = "The stream closed before the end of the answer."

Classifier = Callable[[Exception | Json], Failure]
"""Says what an exception from a stream, or an error event in it, means."""


def is_readable(response: object) -> bool:
    """Whether `response` is one of the Router's stream wrappers. Those of all three APIs read from one attribute."""
    return hasattr(response, "_async_generator")


def replace_source(wrapper: Any, source: object) -> Any:
    """Makes a stream wrapper read from `source`, and returns what it read from before.

    The wrapper itself must stay, since the proxy takes its headers from it and bills through it.
    """
    before, wrapper._async_generator = wrapper._async_generator, source
    if getattr(wrapper, "completion_stream", None) is before:
        wrapper.completion_stream = source
    return before


class WatchedStream:
    """The source of a served stream. It passes each chunk on unchanged, and notes in `served` what it held."""

    def __init__(self, served: Served, api: Api, classify: Classifier, combo: str) -> None:
        self._served, self._api, self._classify, self._combo = served, api, classify, combo
        self._reader = reply_reader(api)
        self._held: deque[object] = deque()
        # Chat sends its usage after the finish, and its clients read on to `[DONE]`. The others close at once.
        self._ends_at_finish = api != "chat"
        self._exhausted = self._ended = False
        self._needs_stop_reason = False
        """The Rust core reads Messages streams itself, so `ProviderReply` cannot see that one was cut short."""
        self._half_event = b""
        self._source = replace_source(served.response, self)
        served.reply, served.streaming = self._reader.reply, True

    async def wait_for_content(self) -> bool:
        """Reads ahead to the first content or error event. False if the answer ended without either."""
        reply = self._reader.reply
        while not (reply.started or reply.error or self._served.is_unread):
            if (reply.finished and self._ends_at_finish) or not await self._hold_next():
                return False
        self._needs_stop_reason = self._api == "messages" and not self._served.is_unread
        return True

    async def wait_past_hidden_call(self) -> bool:
        """Reads ahead while all content is a recall, which the client never sees. False if the stream ended in it."""
        while is_in_hidden_call(self._reader.reply) and not self._served.is_unread:
            if not await self._hold_next():
                return False
        return True

    def __aiter__(self) -> "WatchedStream":
        return self

    async def __anext__(self) -> object:
        reply = self._reader.reply
        try:
            chunk = self._held.popleft() if self._held else await self._read_next()
        except BaseException as error:
            await self._end(error if isinstance(error, Exception) and not self._exhausted else None)
            if self._exhausted and self._needs_stop_reason and not (reply.stop_reason or reply.finished or reply.error):
                raise ConnectionError(_CUT_SHORT) from None  # the proxy makes an error event of it
            raise
        if (reply.error or (reply.finished and self._ends_at_finish)) and not self._held:
            await self._end()
        return chunk

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            try:
                await self._source.aclose()
            finally:
                await self._end()

    async def _hold_next(self) -> bool:
        """Reads one chunk ahead of the client. False at the end of the stream."""
        try:
            self._held.append(await self._read_next())
        except StopAsyncIteration:
            return False
        return True

    async def _read_next(self) -> object:
        try:
            chunk = await self._source.__anext__()
            if isinstance(chunk, bytes) and (self._half_event or not chunk.endswith(b"\n\n")):
                chunk = await self._whole_events(chunk)
        except StopAsyncIteration:
            self._exhausted = True
            raise
        if not self._served.is_unread:
            try:
                self._reader.feed(chunk)
            except Exception as error:
                self._served.is_unread, self._needs_stop_reason = True, False
                report_internal_error("reading a stream", error, self._combo)
        return chunk

    async def _whole_events(self, chunk: bytes) -> bytes:
        """No client can read half an event, and after a break it would spoil the next."""
        while (found := _WHOLE_EVENTS.match(data := self._half_event + chunk)) is None:
            self._half_event = data
            try:
                chunk = await self._source.__anext__()
            except StopAsyncIteration:
                if not data.rstrip().endswith(b"}"):
                    raise
                chunk = b"\n\n"  # only the blank line after the last event is missing
        self._half_event = data[found.end() :]
        return found[0]

    async def _end(self, raised: Exception | None = None) -> None:
        """Tells the relay, once, how the stream has ended."""
        served, reply = self._served, self._reader.reply
        if self._ended or served.on_end is None:
            return
        self._ended = True
        with reporting_errors("ending a stream", self._combo):
            if cause := reply.error or raised:
                served.failure = self._classify(cause)
            elif self._exhausted and not (reply.finished or self._served.is_unread):
                served.failure = Failure(Fault.SERVER, message=_CUT_SHORT)
            with anyio.CancelScope(shield=True):
                await served.on_end()
