"""Gives the client one reply for several calls to a model, each of which LiteLLM logs and bills by itself.

LiteLLM's own agentic-loop hooks cannot do this. They stream only on Messages, where they hold the reply back to hide
a call, and their follow-up call goes straight to the same deployment, past routing and failover.
"""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable

import anyio

from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.calling import streams
from litellm_context_relay.proxy.calling.failures import as_litellm_error
from litellm_context_relay.proxy.calling.round_logs import RoundLogs
from litellm_context_relay.proxy.routers.calls import ComboCall
from litellm_context_relay.relay.ports import AttemptFailed, Refusal, Served
from litellm_context_relay.wire.joining import Joiner, Round, joiner_for

NextRound = Callable[[Round], Awaitable[Served | None]]
"""Hears of each finished round, and makes the next call if one is due. Raises AttemptFailed or Refusal."""


class Rounds:
    """The calls to a model that make up one request's reply."""

    def __init__(self, call: ComboCall) -> None:
        self._call, self._logs = call, RoundLogs(call)
        self.fields: Json = {}
        """What the current round's attempts must send in place of the request's own. Nothing in the first round."""

    async def join(self, first: Served, next_round: NextRound) -> object:
        """The response for the proxy. A stream's later rounds are made while it is read."""
        if self._call.api is None or (hasattr(first.response, "__aiter__") and not streams.is_readable(first.response)):
            return first.response
        joiner = joiner_for(self._call.api)

        async def go_on(finished: Round) -> Served | None:
            if finished.hidden_calls and not finished.awaits_client:
                self.fields = self._logs.for_next_round()
                self._call.kwargs.update(self.fields)  # the operator's fallbacks are called with these
            return await next_round(finished)

        if streams.is_readable(first.response):
            JoinedStream(first.response, joiner, go_on, self._logs, self._call)
            return first.response
        responses = [first.response]
        try:
            while served := await go_on(joiner.add_whole(responses[-1])):
                responses.append(served.response)
        except BaseException:
            self._logs.release_first()
            raise
        return self._logs.with_total_cost(joiner.whole(), responses)


class JoinedStream:
    """The source of the first round's stream wrapper, which goes on with the later rounds' streams."""

    def __init__(
        self, wrapper: object, joiner: Joiner, next_round: NextRound, logs: RoundLogs, call: ComboCall
    ) -> None:
        self._joiner, self._next_round, self._logs, self._call = joiner, next_round, logs, call
        self._first = self._source = streams.replace_source(wrapper, self)
        self._chunks = self._join()
        self._unread = False
        """The current round's stream has not been read to its end, where LiteLLM bills it."""

    def __aiter__(self) -> "JoinedStream":
        return self

    async def __anext__(self) -> object:
        try:
            chunk = await anext(self._chunks)
        except StopAsyncIteration:
            self._logs.show_guardrails_all_rounds()
            raise
        self._logs.note_shown(chunk)
        return chunk

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            try:
                if self._source is not self._first and self._unread:
                    self._unread = False
                    await self._logs.bill_abandoned(self._source)
            finally:
                await self._source.aclose()

    async def _join(self) -> AsyncGenerator[object, None]:
        joiner = self._joiner
        while True:
            async for chunk in self._shown_of_round():
                yield chunk
            if (finished := joiner.end_round()) is None:
                return  # the stream has given its own error
            if (served := await self._after(finished)) is None:
                break
            self._source = served.response
        for chunk in joiner.ending():
            yield chunk
        if self._unread:
            async for chunk in self._source:
                yield chunk
            self._unread = False

    async def _shown_of_round(self) -> AsyncIterator[object]:
        self._unread = True
        try:
            async for chunk in self._source:
                for shown in self._fed(chunk):
                    yield shown
                if self._joiner.has_final_event:
                    return
        except Exception:
            self._unread = False  # LiteLLM logs a broken stream as a failure
            raise
        self._unread = False

    def _fed(self, chunk: object) -> list[object]:
        try:
            return self._joiner.feed(chunk)
        except Exception as error:  # better a chunk as it came than a reply cut off
            report_internal_error("joining a stream", error, self._call.combo)
            return [chunk]

    async def _after(self, finished: Round) -> Served | None:
        """The proxy turns an exception into the API's own error event."""
        try:
            return await self._next_round(finished)
        except (AttemptFailed, Refusal) as cause:
            failure = as_litellm_error(cause, self._call.kwargs["model"])
        except Exception as error:
            report_internal_error("going on after a recall", error, self._call.combo)
            if not finished.hidden_calls or finished.awaits_client:
                return None  # the answer is whole
            failure = RuntimeError("context-relay could not go on with this reply")
        raise failure
