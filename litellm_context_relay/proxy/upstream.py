"""The relay's `Upstream` for one request: attempts, fallbacks and summary calls through LiteLLM's Router."""

import functools
import time
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from typing import Any

import litellm
from litellm.utils import ProviderConfigManager, calculate_retry_after

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.config import ErrorRule
from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.records import Failure, Fault, Json, Quota
from litellm_context_relay.providers import read_quota
from litellm_context_relay.proxy import attempt, chatgpt, streams
from litellm_context_relay.proxy.attempt import Attempt
from litellm_context_relay.proxy.calls import ComboCall
from litellm_context_relay.proxy.failures import as_litellm_error, attempt_failed, failed_in_stream, response_headers
from litellm_context_relay.proxy.rounds import NextRound, Rounds
from litellm_context_relay.proxy.streams import WatchedStream
from litellm_context_relay.proxy.summary_call import SummaryCalls, guardrails_of
from litellm_context_relay.relay.ports import AttemptFailed, CallOptions, Refusal, Served, Summarised, TooLong
from litellm_context_relay.summary import Prompt
from litellm_context_relay.wire import reply_reader

_PLAIN = CallOptions()
_FALLBACK_LISTS = ("fallbacks", "context_window_fallbacks", "content_policy_fallbacks")

given_up: ContextVar[frozenset[str]] = ContextVar("context_relay_given_up", default=frozenset())
"""The combos whose fallbacks are being walked, which must not be entered again."""


class _Zero(int):
    """A zero that counts as true. For embeddings LiteLLM takes `max_retries or 2`, which would undo a plain zero."""

    def __bool__(self) -> bool:
        return True


class RouterUpstream:
    def __init__(
        self,
        call: ComboCall,
        offered: dict[str, tuple[Route, Json]],
        client_gone: Callable[[], Awaitable[bool]],
    ) -> None:
        """`offered` has the route and the deployment of each account, by its id."""
        self._call, self._offered, self._client_gone = call, offered, client_gone
        self._router, self._kwargs = call.router_call.router, call.kwargs
        metadata = call.metadata | {"tags": list(call.metadata.get("tags") or ())}
        # The proxy has run the guardrails of the group that the caller named. A fallback's run inside each call.
        unguarded = offered.values() if call.kwargs.get("fallback_depth") else ()
        guardrails = [name for _, deployment in unguarded for name in guardrails_of(deployment)]
        self.text_is_unguarded = bool(guardrails)
        self._rounds = Rounds(call)
        self._summaries = SummaryCalls(call.router_call.router, call.kwargs, metadata, guardrails)

    async def call(self, route: Route, body: Json, options: CallOptions = _PLAIN) -> Served:
        body = body | self._rounds.fields
        if options.bridge:
            body["use_chat_completions_api"] = True
        if not options.cacheable:
            body["cache"] = {"no-cache": True, "no-store": True}
        try:
            return await self._attempt(route, body)
        except AttemptFailed as failed:
            if route.credential:  # the caller's own token says nothing of the account's login
                raise
            if failed.failure.status == 401 and await chatgpt.refresh_after_401(route.account):
                return await self._attempt(route, body)
            if not chatgpt.alive(route.account):
                failed.failure = Failure(Fault.SIGNED_OUT)  # the refresh was refused
            raise

    def can_bridge(self, route: Route) -> bool:
        """Whether LiteLLM sends this call to the account's Responses API, and could send a chat completion instead."""
        account, params = route.account, self._offered[route.account.id][1]["litellm_params"]
        if params.get("use_chat_completions_api") or account.provider == chatgpt.PROVIDER:
            return False
        if self._call.name == "anthropic_messages":
            return account.provider == "openai" and not litellm.use_chat_completions_url_for_anthropic_messages
        model = account.model.removeprefix(f"{account.provider}/")
        native = ProviderConfigManager.get_provider_responses_api_config
        return self._call.name == "aresponses" and native(account.provider, model) is not None

    async def join(self, first: Served, next_round: NextRound) -> object:
        return await self._rounds.join(first, next_round)

    async def as_stock(
        self,
        on_failure: Callable[[Route, float, AttemptFailed], Awaitable[None]],
        barred: frozenset[str] = frozenset(),
        errors: Sequence[ErrorRule] = (),
    ) -> Served:
        watching = Attempt(None, alone=False)
        last: list[tuple[Route | None, float]] = []

        async def watch(account: object, started: float, error: Exception | None) -> None:
            route = self._route_named(account)
            if error is None:
                last.append((route, started))
                return
            watching.headers = None
            try:
                if route:
                    await on_failure(route, started, attempt_failed(error, route, self._kwargs, time.time()))
            except Exception as ours:  # LiteLLM would take it for the account's error
                report_internal_error("noting a failed attempt", ours, self._call.combo)

        try:
            with attempt.within(watching):
                response = await self._call.router_call.send_watched(watch)
        except Exception as error:
            raise AttemptFailed(error, Failure(Fault.REQUEST)) from None
        route, started = last[-1] if last else (None, 0.0)
        served = self._read(route, response, watching)[0] if route else Served(response, None)
        served.started = started
        return served

    async def fall_back(self, cause: AttemptFailed | Refusal) -> Served | None:
        return await self._fall_back(cause, {name: self._setting(name) for name in _FALLBACK_LISTS})

    async def fall_back_for_size(self) -> Served | None:
        entries, model = self._setting("context_window_fallbacks") or (), self._kwargs["model"]
        # LiteLLM logs an error when the list has nothing for this group.
        if not any("*" in name or name == self._call.combo or model.endswith(name) for e in entries for name in e):
            return None
        lists = dict.fromkeys(_FALLBACK_LISTS) | {"context_window_fallbacks": self._setting("context_window_fallbacks")}
        return await self._fall_back(TooLong("the history is too large for every account that can serve"), lists)

    def retry_pause(self, failed: AttemptFailed, retries_made: int) -> float | None:
        router, error, asked = self._router.core, failed.error, self._kwargs.get("num_retries")
        policy = router.get_num_retries_from_retry_policy(error, self._kwargs["model"]) if asked != 0 else None
        choices = (policy, asked, getattr(error, "num_retries", None), router.num_retries)
        allowed = next((count for count in choices if isinstance(count, int)), 0)
        if retries_made >= allowed:
            return None
        headers = response_headers(error)
        return float(calculate_retry_after(allowed - retries_made, allowed, headers, router.retry_after))

    async def client_gone(self) -> bool:
        return await self._client_gone()

    async def reachable(self, group: str | None = None, *, background: bool = False) -> Sequence[Route]:
        return await self._summaries.reachable(group)

    async def summarise(self, route: Route, prompt: Prompt) -> Summarised:
        return await self._summaries.summarise(route, prompt)

    def usage_source(self, route: Route) -> Callable[[], Awaitable[Quota | None]] | None:
        polled = route.account.provider == chatgpt.PROVIDER and not route.credential
        return functools.partial(chatgpt.fetch_usage, route.account) if polled else None

    async def _attempt(self, route: Route, body: Json) -> Served:
        """Only LiteLLM's call and its stream can raise in here, so no error of ours is blamed on the account."""
        pinned, stream = Attempt(self._offered[route.account.id][1]), None
        last_sent = self._last_sent()
        try:
            with attempt.within(pinned):
                async with chatgpt.signed_in(route.account):
                    response = await self._call.router_call.send(body | self._no_retries())
                    served, stream = self._read(route, response, pinned)
                    has_content = await stream.wait_for_content() if stream else True
        except BaseException as error:
            if stream:
                await stream.aclose()
            if not isinstance(error, Exception):
                raise
            sent = self._last_sent() is not last_sent
            raise attempt_failed(error, route, self._kwargs, time.time(), sent=sent) from None
        if served.reply.error or (not has_content and _was_empty(served)):
            failed = failed_in_stream(served.reply.error, route, time.time())
            if failed.failure.fault is not Fault.REQUEST:
                if stream:
                    await stream.aclose()
                failed.quota = served.quota
                raise failed
        return served

    def _last_sent(self) -> object:
        """A value that changes whenever LiteLLM sends something to a provider for this request."""
        details = getattr(self._kwargs.get("litellm_logging_obj"), "model_call_details", None)
        return details.get("api_call_start_time") if details else object()

    def _no_retries(self) -> Json:
        return {"num_retries": 0, "max_retries": _Zero()} if "embedding" in self._call.name else {"num_retries": 0}

    def _read(self, route: Route, response: object, made: Attempt) -> tuple[Served, WatchedStream | None]:
        """Reads a reply, or begins to watch a stream. The provider has answered, so this never raises."""
        served, api = Served(response, route), self._call.api
        try:
            caching = getattr(self._kwargs.get("litellm_logging_obj"), "caching_details", None) or {}
            served.cached = bool(caching.get("cache_hit"))
            served.quota = read_quota(attempt.provider_headers(made, response), route.account.provider, time.time())
        except Exception as error:
            report_internal_error("reading a reply's headers", error, self._call.combo)
        try:
            if api and streams.is_readable(response):
                return served, WatchedStream(served, api, functools.partial(self._classify, route), self._call.combo)
            if api and not hasattr(response, "__aiter__"):
                reader = reply_reader(api)
                reader.whole(response)
                served.reply = reader.reply
        except Exception as error:
            report_internal_error("reading a reply", error, self._call.combo)
        return served, None

    def _classify(self, route: Route, cause: Exception | Json) -> Failure:
        if isinstance(cause, Exception):
            return attempt_failed(cause, route, self._kwargs, time.time()).failure
        return failed_in_stream(cause, route, time.time()).failure

    async def _fall_back(self, cause: AttemptFailed | Refusal, lists: dict[str, Any]) -> Served | None:
        if self._kwargs.get("disable_fallbacks") is True or not any(lists.values()):
            return None
        token = given_up.set(given_up.get() | {self._call.combo})
        try:
            response = await self._call.router_call.fall_back(as_litellm_error(cause, self._kwargs["model"]), lists)
        except Exception:  # LiteLLM has logged why, and our own cause is the one to report
            return None
        finally:
            given_up.reset(token)
        return Served(response, None)

    def _setting(self, name: str) -> Any:
        return self._kwargs.get(name, self._router.fallback_list(name))

    def _route_named(self, account: object) -> Route | None:
        return self._offered[account][0] if isinstance(account, str) and account in self._offered else None


def _was_empty(served: Served) -> bool:
    """Whether the provider sent nothing at all, as opposed to an answer without content.

    LiteLLM makes up a normal end for a chat or bridged stream that held nothing. A real one has chunks or usage.
    """
    reply = served.reply
    return not reply.finished or not (reply.output_tokens or getattr(served.response, "chunks", None))
