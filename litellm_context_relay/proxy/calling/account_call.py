"""One attempt on one account: the call through the Router, and the wait for the first content of its stream."""

import asyncio
from contextlib import suppress

import anyio
import litellm

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.core.internal_errors import reporting_errors
from litellm_context_relay.core.numbers import number
from litellm_context_relay.core.records import Failure, Fault, Json
from litellm_context_relay.providers.failures import classify_finish
from litellm_context_relay.proxy.calling import attempt, chatgpt, streams
from litellm_context_relay.proxy.calling.attempt import AttemptState
from litellm_context_relay.proxy.calling.failures import FailureReader, has_own_timeout, is_our_mistake, quota_in
from litellm_context_relay.proxy.calling.streams import WatchedStream
from litellm_context_relay.proxy.http.exchange import HttpExchange, codex_quota_headers
from litellm_context_relay.proxy.routers.calls import RouterCall
from litellm_context_relay.relay.ports import AttemptFailed, CallOptions, ClientGone, Served
from litellm_context_relay.wire import reply_reader
from litellm_context_relay.wire.values import mapping, string

_MADE_UP_STOP_REASONS = (None, "stop", "end_turn")


class AccountCall:
    """One attempt. Until `run` returns, nothing of it has reached the client, so the request can still move."""

    def __init__(
        self,
        call: RouterCall,
        http: HttpExchange | None,
        route: Route,
        deployment: Json,
        body: Json,
        options: CallOptions,
    ) -> None:
        self._call, self._http, self._route, self._body = call, http, route, body
        self._attempt = AttemptState(deployment)
        self._failures = FailureReader(route, deployment, body, options.errors)
        self._is_stream = bool(call.api and body.get("stream"))
        self._can_move, self._offers_recall = options.can_move, options.offers_recall
        self._stream_timeout: float | None = None
        self._started = asyncio.get_running_loop().time()
        self._deadline = asyncio.timeout(None)
        self._stream: WatchedStream | None = None
        self._client_left = False

    async def run(self) -> Served:
        """Returns once the reply has content, or has ended without an error. Raises AttemptFailed or ClientGone."""
        last_sent = self._last_sent()
        try:
            served, has_content = await self._send()
        except BaseException as error:
            await self._abandon()
            if not isinstance(error, Exception) or is_our_mistake(error):
                raise
            cause = self._explain(error, sent=self._last_sent() is not last_sent)
            if isinstance(cause, AttemptFailed):
                cause.accepted = bool(self._stream or self._attempt.reply) or isinstance(cause.error, litellm.Timeout)
            raise cause from None
        if failed := self._failure_in(served, has_content):
            await self._abandon()
            failed.accepted, failed.quota = True, served.quota
            raise failed
        return served

    async def _send(self) -> tuple[Served, bool]:
        """Only LiteLLM's call and its stream can raise in here, so no error of ours is blamed on the account."""
        made = self._attempt
        made.on_reply = self._on_reply if self._is_stream else None
        try:
            async with self._deadline:
                with attempt.within(made):
                    async with chatgpt.signed_in(self._route.account):
                        response = await self._call.send(self._body)
                        self._on_reply(response)
                        served, self._stream = read_reply(self._call, self._failures, made, response)
                        if self._stream:
                            return served, await self._wait_for_content(self._stream)
                        reply = served.reply
                        return served, reply.stop_reason is None or bool(reply.text or reply.call_ids or reply.blobs)
        finally:
            made.on_reply = None
            if self._http:
                self._http.stop_waiting()

    async def _wait_for_content(self, stream: WatchedStream) -> bool:
        """The client gets nothing of a recall, so a stream that breaks in the middle of one can still move."""
        has_content = await stream.wait_for_content()
        if not (has_content and self._offers_recall):
            return has_content
        if not (self._client_left or self._deadline.expired()):
            self._deadline.reschedule(None)  # `stream_timeout` counts to the first content, hidden or not
        return await stream.wait_past_hidden_call()

    def _on_reply(self, response: object = None) -> None:
        """The provider has sent its headers. For chat, LiteLLM's call returns only later, with the first chunk."""
        with reporting_errors("reading a reply's headers", self._call.combo):
            if self._http:
                headers = attempt.provider_headers(self._attempt, response)
                self._http.quota_headers = codex_quota_headers(headers)
                if self._is_stream:
                    self._http.start_waiting(self._give_up)
            if self._is_stream and self._can_move and self._deadline.when() is None:
                self._set_deadline()

    def _set_deadline(self) -> None:
        """LiteLLM counts `stream_timeout` from one byte to the next, so pings would keep a dead stream open."""
        self._stream_timeout = seconds = _stream_timeout(self._call, self._failures.deployment)
        if seconds:
            # LiteLLM may have fetched a whole answer to replay as a stream, which must not be thrown away.
            soonest = asyncio.get_running_loop().time() + min(seconds, 1)
            self._deadline.reschedule(max(self._started + seconds, soonest))

    def _give_up(self) -> None:
        self._client_left = True
        if not self._deadline.expired():
            self._deadline.reschedule(0)

    def _explain(self, error: Exception, *, sent: bool) -> AttemptFailed | ClientGone:
        if self._client_left:
            return ClientGone("the client has left")
        if self._stream_timeout and self._deadline.expired():
            return self._failures.of_silence(self._stream_timeout)
        return self._failures.of_error(error, self._attempt.reply, sent=sent)

    def _failure_in(self, served: Served, has_content: bool) -> AttemptFailed | None:
        """A refusal of policy is no failure here: it goes to the client in the provider's own event."""
        reply, failed = served.reply, None
        with reporting_errors("reading an error in a reply", self._call.combo):
            if reply.error or (served.streaming and not has_content and _is_empty(served)):
                failed = self._failures.of_reply(reply.error, self._attempt.reply)
            elif not (has_content or served.cached) and (failure := classify_finish(reply.stop_reason)):
                failed = self._failures.with_error(failure)  # a reply that the Rust core fetched, unseen by us
        return failed if failed and failed.failure.fault is not Fault.REQUEST else None

    async def _abandon(self) -> None:
        """Closes what the attempt has left open. LiteLLM may not have handed its stream over yet."""
        if self._http:
            self._http.quota_headers = {}
        self._attempt.abandoned = True
        for opened in (self._stream, self._attempt.reply):
            # Its connection may be broken already.
            with attempt.within(self._attempt), anyio.CancelScope(shield=True), suppress(Exception):
                if opened:
                    await opened.aclose()
        # LiteLLM keeps a broken stream's usage for its failure's row, and would take it for the next attempt's.
        attempt.logged_details(self._body).pop("combined_usage_object", None)

    def _last_sent(self) -> object:
        """A value that changes whenever LiteLLM sends something to a provider for this request."""
        details = attempt.logged_details(self._body)
        return details.get("api_call_start_time") if details else object()


def read_reply(
    call: RouterCall, failures: FailureReader, made: AttemptState, response: object
) -> tuple[Served, WatchedStream | None]:
    """Reads a whole reply, or begins to watch a stream. The provider has answered, so this never raises."""
    served = Served(response, failures.route)

    def classify(cause: Exception | Json) -> Failure:
        if isinstance(cause, Exception):
            return failures.of_error(cause, made.reply).failure
        return failures.of_reply(cause, made.reply).failure

    with reporting_errors("reading a reply's headers", call.combo):
        caching = getattr(failures.request.get("litellm_logging_obj"), "caching_details", None) or {}
        served.cached = bool(caching.get("cache_hit"))
        served.quota = quota_in(attempt.provider_headers(made, response), failures.route.account)
    with reporting_errors("reading a reply", call.combo):
        if call.api and streams.is_readable(response):
            return served, WatchedStream(served, call.api, classify, call.combo)
        if call.api and not hasattr(response, "__aiter__"):
            reader = reply_reader(call.api)
            reader.whole(response)
            served.reply = reader.reply
    return served, None


def _stream_timeout(call: RouterCall, deployment: Json) -> float | None:
    """The operator's `stream_timeout` for this attempt. A caller's own limit ends the request, so LiteLLM keeps it."""
    if has_own_timeout(call.kwargs) and call.kwargs.get("stream_timeout"):
        return None
    params, router = deployment["litellm_params"], call.router.core
    limit = (
        mapping(params.get("stream_timeout_by_service_tier")).get(string(call.kwargs.get("service_tier")))
        or params.get("stream_timeout")
        or router.stream_timeout
        or router.default_litellm_params.get("stream_timeout")
    )
    return number(limit) or None


def _is_empty(served: Served) -> bool:
    """Whether the provider sent nothing at all, as opposed to an answer without content, such as a refusal.

    LiteLLM makes up a normal end for a chat or bridged stream that held nothing. A real one has chunks or usage.
    """
    reply = served.reply
    if reply.stop_reason not in _MADE_UP_STOP_REASONS:
        return False
    return not reply.finished or not (reply.output_tokens or getattr(served.response, "chunks", None))
