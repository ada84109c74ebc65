"""Gives the client one reply for several calls to a model, each of which LiteLLM logs and bills by itself.

LiteLLM's own agentic-loop hooks cannot do this. They stream only on Messages, where they hold the reply back to hide
a call, and their follow-up call goes straight to the same deployment, past routing and failover.
"""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import suppress
from typing import Any

import anyio
from litellm.llms.openai.responses.transformation import OpenAIResponsesAPIConfig

from litellm_context_relay.core.internal_errors import report_internal_error, reporting_errors
from litellm_context_relay.core.records import Api, Fault
from litellm_context_relay.proxy.calling import streams
from litellm_context_relay.proxy.calling.failures import as_litellm_error
from litellm_context_relay.proxy.calling.round_logs import RoundLogs
from litellm_context_relay.proxy.routers.calls import RouterCall
from litellm_context_relay.relay.ports import AttemptFailed, Joining, Refusal, Served
from litellm_context_relay.wire.joining import Joiner, Round, Seam, joiner_for
from litellm_context_relay.wire.joining.passed import PassedChunks

_CHUNKS_IN_A_ROW = 8
"""Chunks that have already arrived are passed on without any wait, so other requests get a turn after so many."""


async def join(first: Served, joining: Joining, call: RouterCall, logs: RoundLogs) -> object:
    """The response for the proxy. A stream's later rounds are made while it is read."""
    if call.api and streams.is_readable(first.response):
        JoinedStream(first, joining, call.api, call, logs)
    if call.api is None or hasattr(first.response, "__aiter__"):
        return first.response
    joiner, responses = joiner_for(call.api, joining.notice), [first.response]
    try:
        while served := await _after_answer(joiner.add_whole(responses[-1]), joining, logs):
            responses.append(served.response)
    except BaseException:
        logs.release_first()
        raise
    return logs.with_total_cost(joiner.whole(), responses)


async def _after_answer(finished: Round, joining: Joining, logs: RoundLogs) -> Served | None:
    if finished.hidden_calls and not finished.awaits_client:
        logs.begin_call()
    return await joining.after_answer(finished)


class JoinedStream:
    """The source of the first call's stream wrapper, which goes on with the later calls' streams."""

    def __init__(self, first: Served, joining: Joining, api: Api, call: RouterCall, logs: RoundLogs) -> None:
        self._served, self._joining, self._api, self._call, self._logs = first, joining, api, call, logs
        self._first = self._source = streams.replace_source(first.response, self)
        self._joiner = joiner_for(api, joining.notice) if joining.notice or joining.hides_calls else None
        self._passed = PassedChunks(first.reply)
        self._seam: Seam | None = None
        self._error: list[object] = []
        """The event or the exception with which the reply broke. The client gets it if nothing goes on from there."""
        self._unread = False
        """The current stream has not been read to its end, where LiteLLM bills it."""
        self._has_typed_events, self._given = False, 0
        self._ahead: list[object] = []
        """The chunk or exception at which the first stream stopped being passed straight on."""
        self._chunks: AsyncIterator[object] | None = None
        self._is_straight: bool | None = None

    def __aiter__(self) -> "JoinedStream":
        return self

    async def __anext__(self) -> object:
        if self._is_straight is None:  # the proxy arms its guardrails only after we have returned the stream
            self._is_straight = not (self._joiner or self._logs.is_guarded)
        if self._is_straight:  # nearly every chunk of every stream takes this way, so it does the least
            try:
                chunk = await self._source.__anext__()
                if not self._served.failure:
                    self._passed.add(chunk)
                    return chunk
                self._ahead.append(chunk)
            except StopAsyncIteration:
                if not self._served.failure:
                    raise
            except Exception as error:
                self._ahead.append(error)
            self._is_straight = False
        self._chunks = self._chunks or self._join()
        chunk = await anext(self._chunks)
        self._given += 1
        if self._joiner and self._given % _CHUNKS_IN_A_ROW == 0:
            await asyncio.sleep(0)
        if self._has_typed_events and isinstance(chunk, dict):  # one that the joiner wrote
            chunk = OpenAIResponsesAPIConfig.get_event_model_class(chunk["type"])(**chunk)
        self._logs.note_shown(chunk)
        return chunk

    async def aclose(self) -> None:
        with anyio.CancelScope(shield=True):
            if self._unread:  # the client has left
                await self._logs.bill_broken_first()
            await self._close_call()

    async def _close_call(self) -> None:
        is_abandoned, self._unread = self._unread, False
        try:
            if is_abandoned and self._source is not self._first:
                await self._logs.bill_abandoned(self._source)
        finally:
            await self._source.aclose()

    async def _join(self) -> AsyncGenerator[object, None]:
        while True:
            async for chunk in self._shown_of_call():
                yield chunk
            if not (self._joiner or self._error or self._served.failure):
                return
            joiner = self._caught_up_joiner()
            finished = None if self._served.failure else joiner.end_round()
            if finished and (served := await self._after_answer(finished)):
                self._served, self._source, self._seam = served, served.response, None
            elif not finished and (resumed := await self._after_break(joiner)):
                (self._served, self._seam), self._source = resumed, resumed[0].response
                for chunk in joiner.resume(self._seam):
                    yield chunk
            else:
                break
        if finished:
            await self._logs.end_reply()
        for last in joiner.ending() if finished else self._error:
            if isinstance(last, Exception):
                raise last
            yield last
        if self._unread:
            async for chunk in self._source:
                for shown in [chunk] if finished else self._fed(chunk):
                    yield shown
            self._unread = False

    async def _shown_of_call(self) -> AsyncIterator[object]:
        """Ends with the call's stream, or sooner: at its last event, its error, or once it is sure not to join."""
        served, seam, error = self._served, self._seam, list[object]()
        self._unread = True
        try:
            async for chunk in self._rest_of_call():
                if served.failure and served.failure.fault is not Fault.REQUEST:
                    self._caught_up_joiner()
                    *shown, last = self._fed(chunk) or [chunk]
                    error = [last]
                else:
                    shown = self._fed(chunk)
                for each in shown:
                    yield each
                if error or (seam and seam.is_lost) or (self._joiner and self._joiner.has_final_event):
                    break
            else:
                self._unread = False
        except Exception as raised:
            self._unread, error = False, [raised]  # LiteLLM logs a broken stream as a failure
        if seam is None or seam.has_joined:
            self._error = error

    async def _rest_of_call(self) -> AsyncIterator[object]:
        if self._ahead:
            if isinstance(first := self._ahead.pop(), Exception):
                raise first
            yield first
        async for chunk in self._source:
            yield chunk

    def _caught_up_joiner(self) -> Joiner:
        if self._joiner is None:
            self._joiner = joiner_for(self._api)
            self._joiner.reply_id = self._served.reply.id  # the proxy has since encrypted the one in the chunks
            for chunk, later_text in self._passed.take():
                self._fed(chunk)
                self._joiner.add_text(later_text)
        return self._joiner

    def _fed(self, chunk: Any) -> list[object]:
        if self._joiner is None:
            self._passed.add(chunk)
            return [chunk]
        self._has_typed_events = self._api == "responses" and not isinstance(chunk, dict)
        try:
            return self._joiner.feed(chunk)
        except Exception as error:  # better a chunk as it came than a reply cut off
            report_internal_error("joining a stream", error, self._call.combo)
            self._served.is_unread = True
            return [] if self._seam else [chunk]

    async def _after_answer(self, finished: Round) -> Served | None:
        """The proxy turns an exception into the API's own error event."""
        try:
            return await _after_answer(finished, self._joining, self._logs)
        except (AttemptFailed, Refusal) as cause:
            failure = as_litellm_error(cause, self._call.kwargs["model"])
        except Exception as error:
            report_internal_error("going on after a recall", error, self._call.combo)
            if not finished.hidden_calls or finished.awaits_client:
                return None  # the answer is whole
            failure = RuntimeError("context-relay could not go on with this reply")
        raise failure

    async def _after_break(self, joiner: Joiner) -> tuple[Served, Seam] | None:
        served, has_strayed = self._served, bool(self._seam and not self._seam.has_joined)
        can_resume = joiner.can_resume and not served.is_unread and bool(served.failure or has_strayed)
        with reporting_errors("resuming a stream", self._call.combo):
            if can_resume or has_strayed:
                with suppress(Exception):  # its connection may be broken already
                    await self._close_call()
                await self._logs.note_broken(served)
                self._logs.begin_call()
            return await self._joining.after_break(can_resume)
        return None
