"""A provider's HTTP reply, seen below LiteLLM, which hides some failures behind a normal end.

Such a failure is raised where LiteLLM reads the reply. LiteLLM then logs it as one, caches nothing, and gives the
client the API's own error, through whichever bridges lie between.
"""

from collections import deque
from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing
from functools import partial
from typing import Any

import httpx

from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.records import Failure, Json
from litellm_context_relay.providers.failures import classify_finish
from litellm_context_relay.wire import endings

_KEPT_CHUNKS = 1024
_LONGEST_FIELD = 120
"""Bytes of a stream that are searched again with the next chunk, since a chunk can end in the middle of a field."""
_LARGEST_EMPTY_REPLY = 64 * 1024


class EmptyReply(Exception):
    """The provider answered with status 200, no content, and a finish reason that stands for an error."""

    status_code = 500


class ProviderReply:
    def __init__(self, response: Any) -> None:
        """`response` is one of httpx, or of the OpenAI SDK's copy of it."""
        self._response = response
        self.headers: Mapping[str, str] = response.headers
        self._chunks: deque[bytes] = deque(maxlen=_KEPT_CHUNKS)
        self._has_content = False
        self.failure: Failure | None = None
        """What the finish reason of an empty reply stands for."""

    def watch(self) -> None:
        """Checks a whole reply now, and a stream while LiteLLM reads it. Raises EmptyReply."""
        response = self._response
        if not response.is_closed:
            response.aiter_bytes = partial(self._read_stream, response.aiter_bytes)
        elif len(response.content) <= _LARGEST_EMPTY_REPLY:
            self._chunks.append(response.content)
            self._check_if_empty(response.content)

    def reported_error(self) -> Json | None:
        """The error that the provider put into this reply, before any bridge has reworded it."""
        return endings.reported_error(b"".join(self._chunks))

    async def aclose(self) -> None:
        await self._response.aclose()

    async def _read_stream(
        self, read: Callable[..., AsyncGenerator[bytes, None]], /, *args: Any, **kwargs: Any
    ) -> AsyncGenerator[bytes, None]:
        vars(self._response).pop("aiter_bytes", None)  # a cycle, which would keep the request's body in memory
        frames = endings.AwsFrames() if "amazon.eventstream" in self.headers.get("content-type", "") else None
        chunks, recent = self._chunks, b""
        async with aclosing(read(*args, **kwargs)) as stream:
            async for chunk in stream:
                chunks.append(frames.feed(chunk) if frames else chunk)
                if not self._has_content:
                    recent = recent[-_LONGEST_FIELD:] + chunks[-1]
                    self._check_if_empty(recent)
                yield chunk
        if endings.stops_short(b"".join(chunks)):
            raise httpx.RemoteProtocolError("The provider closed its stream before the end of the answer.")

    def _check_if_empty(self, data: bytes) -> None:
        try:
            self._has_content = endings.has_content(data)
            reasons = () if self._has_content else endings.finish_reasons(data)
            self.failure = next(filter(None, map(classify_finish, reasons)), None)
        except Exception as error:  # LiteLLM would take it for the provider's
            report_internal_error("reading a reply's finish reason", error)
            self._has_content = True
        if self.failure:
            raise EmptyReply(self.failure.message)
