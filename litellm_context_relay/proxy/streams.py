"""Holds a stream back until its first content, and reads it on its way to the client."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import anyio

from litellm_context_relay.core.records import Api, Failure, Fault, Json
from litellm_context_relay.relay.ports import Served
from litellm_context_relay.wire import ReplyReader

_LONGEST_HOLD = 15
"""After this many seconds, pings and opening events are let through, so that no connection looks idle."""


def is_readable(response: object) -> bool:
    """The Router's stream wrappers of all three APIs draw from this one attribute."""
    return hasattr(response, "_async_generator")


class Tee:
    """Takes the place of a stream wrapper's source. The wrapper itself stays, since the proxy bills through it."""

    def __init__(
        self, stream: Any, api: Api, reader: ReplyReader, served: Served, explain: Callable[[Exception | Json], Failure]
    ) -> None:
        self._source, self._reader, self._served, self._explain = stream._async_generator, reader, served, explain
        self._held: deque[object] = deque()
        # Chat sends its usage after the finish, and its clients read on to `[DONE]`. The others close at once.
        self._ends_at_finish = api != "chat"
        self._exhausted = self._ended = False
        if getattr(stream, "completion_stream", None) is self._source:
            stream.completion_stream = self
        stream._async_generator = self

    async def prime(self) -> bool:
        """Reads on to the first content or error. False if the answer ended without either."""
        reply, give_up = self._reader.reply, time.monotonic() + _LONGEST_HOLD
        while not (reply.started or reply.error or time.monotonic() > give_up):
            if reply.finished and self._ends_at_finish:
                return False
            try:
                chunk = await self._source.__anext__()
            except StopAsyncIteration:
                self._exhausted = True
                return False
            self._reader.feed(chunk)
            self._held.append(chunk)
        return True

    def __aiter__(self) -> "Tee":
        return self

    async def __anext__(self) -> object:
        reply = self._reader.reply
        try:
            if self._held:
                chunk = self._held.popleft()
            else:
                chunk = await self._source.__anext__()
                self._reader.feed(chunk)
        except BaseException as error:
            if isinstance(error, StopAsyncIteration):
                self._exhausted = True
            elif isinstance(error, Exception):
                self._served.failure = self._explain(error)
            await self._end()
            raise
        if (reply.error or (reply.finished and self._ends_at_finish)) and not self._held:
            await self._end()
        return chunk

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            await self._source.aclose()
            await self._end()

    async def _end(self) -> None:
        served, reply = self._served, self._reader.reply
        if self._ended or served.on_end is None:
            return
        self._ended = True
        if reply.error:
            served.failure = self._explain(reply.error)
        elif self._exhausted and not reply.finished:
            served.failure = Failure(Fault.SERVER)
        with anyio.CancelScope(shield=True):
            await served.on_end()
