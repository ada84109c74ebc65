"""What the relay needs done for one request, done through LiteLLM's Router."""

import functools
import time
from collections.abc import Awaitable, Callable, Sequence
from contextvars import ContextVar
from typing import Any

from litellm_context_relay.accounts.ledger import Route
from litellm_context_relay.proxy import attempt, chatgpt, streams
from litellm_context_relay.proxy.attempt import Attempt, Stock
from litellm_context_relay.proxy.calls import Call
from litellm_context_relay.proxy.failures import as_litellm_error, attempt_failed, failed_in_stream
from litellm_context_relay.proxy.summary_call import SummaryCalls
from litellm_context_relay.records import Failure, Fault, Json, Quota
from litellm_context_relay.relay.ports import AttemptFailed, Refusal, Served, Summarised, TooLong
from litellm_context_relay.signals import read_quota
from litellm_context_relay.summary import Prompt
from litellm_context_relay.wire import reply_reader

_FALLBACK_LISTS = ("fallbacks", "context_window_fallbacks", "content_policy_fallbacks")

given_up: ContextVar[frozenset[str]] = ContextVar("context_relay_given_up", default=frozenset())
"""The combos whose fallbacks are being walked, which must not be entered again."""


class _Zero(int):
    """For embeddings LiteLLM takes `max_retries or 2`, and the provider's SDK would retry a spent account."""

    def __bool__(self) -> bool:
        return True


class RouterUpstream:
    def __init__(
        self,
        stock: Stock,
        call: Call,
        offered: dict[str, tuple[Route, Json]],
        client_gone: Callable[[], Awaitable[bool]],
    ) -> None:
        """`stock` is the Router's own `async_function_with_fallbacks`; `offered` has each account's deployment."""
        self._stock, self._call, self._offered, self._client_gone = stock, call, offered, client_gone
        self._router, self._kwargs = call.router, call.kwargs
        metadata = call.metadata | {"tags": list(call.metadata.get("tags") or ())}
        self._summaries = SummaryCalls(call.router, call.kwargs, metadata)

    async def call(self, route: Route, body: Json) -> Served:
        try:
            return await self._attempt(route, body)
        except AttemptFailed as failed:
            if failed.failure.status == 401 and await chatgpt.refresh_after_401(route.account):
                return await self._attempt(route, body)
            if not chatgpt.alive(route.account):
                failed.failure = Failure(Fault.SIGNED_OUT)  # the refresh was refused
            raise

    async def as_stock(self, on_failure: Callable[[Route, float, AttemptFailed], Awaitable[None]]) -> Served:
        watching, stock_call = Attempt(None, alone=False), self._kwargs["original_function"]
        last: list[tuple[Route | None, float]] = []

        @functools.wraps(stock_call)
        async def watched(*args: Any, **kwargs: Any) -> Any:
            started, metadata = time.time(), kwargs.get(self._call.metadata_field) or {}
            watching.headers = None
            try:
                response = await stock_call(*args, **kwargs)
            except Exception as error:
                if route := self._route_named(getattr(error, "failed_deployment_id", None)):
                    await on_failure(route, started, attempt_failed(error, route, self._kwargs, time.time()))
                raise
            info = metadata.get("model_info") or {}
            last.append((self._route_named(info.get("original_model_id") or info.get("id")), started))
            return response

        try:
            with attempt.within(watching):
                response = await self._stock(self._router, **self._kwargs | {"original_function": watched})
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
        router, error, asked = self._router, failed.error, self._kwargs.get("num_retries")
        policy = router.get_num_retries_from_retry_policy(error, self._kwargs["model"]) if asked != 0 else None
        choices = (policy, asked, getattr(error, "num_retries", None), router.num_retries)
        allowed = next((count for count in choices if isinstance(count, int)), 0)
        if retries_made >= allowed:
            return None
        return float(router._time_to_sleep_before_retry(error, allowed - retries_made, allowed))

    async def client_gone(self) -> bool:
        return await self._client_gone()

    async def reachable(self, group: str | None = None) -> Sequence[Route]:
        return await self._summaries.reachable(group)

    async def summarise(self, route: Route, prompt: Prompt) -> Summarised:
        return await self._summaries.summarise(route, prompt)

    def usage_source(self, route: Route) -> Callable[[], Awaitable[Quota | None]] | None:
        polled = route.account.provider == chatgpt.PROVIDER
        return functools.partial(chatgpt.fetch_usage, route.account) if polled else None

    async def _attempt(self, route: Route, body: Json) -> Served:
        pinned, tee, whole = Attempt(self._offered[route.account.id][1]), None, True
        last_sent = self._last_sent()
        try:
            with attempt.within(pinned):
                async with chatgpt.signed_in(route.account):
                    response = await self._stock(self._router, **body | self._once())
                    served, tee = self._read(route, response, pinned)
                    whole = await tee.prime() if tee else True
        except Exception as error:
            if tee:
                await tee.aclose()
            sent = self._last_sent() is not last_sent
            raise attempt_failed(error, route, self._kwargs, time.time(), sent=sent) from None
        if served.reply.error or (not whole and _was_empty(served)):
            failed = failed_in_stream(served.reply.error, route, time.time())
            if failed.failure.fault is not Fault.REQUEST:
                if tee:
                    await tee.aclose()
                failed.quota = served.quota
                raise failed
        return served

    def _last_sent(self) -> object:
        details = getattr(self._kwargs.get("litellm_logging_obj"), "model_call_details", None)
        return details.get("api_call_start_time") if details else object()

    def _once(self) -> Json:
        return {"num_retries": 0, "max_retries": _Zero()} if "embedding" in self._call.name else {"num_retries": 0}

    def _read(self, route: Route, response: object, made: Attempt) -> tuple[Served, streams.Tee | None]:
        cached = (getattr(self._kwargs.get("litellm_logging_obj"), "caching_details", None) or {}).get("cache_hit")
        quota = read_quota(attempt.provider_headers(made, response), route.account.provider, time.time())
        served, api = Served(response, route, quota=quota, cached=bool(cached)), self._call.api
        if api is None or (hasattr(response, "__aiter__") and not streams.is_readable(response)):
            return served, None
        reader = reply_reader(api)
        served.reply = reader.reply
        if not streams.is_readable(response):
            reader.whole(response)
            return served, None

        def explain(cause: Exception | Json) -> Failure:
            if isinstance(cause, Exception):
                return attempt_failed(cause, route, self._kwargs, time.time()).failure
            return failed_in_stream(cause, route, time.time()).failure

        served.streaming = True
        return served, streams.Tee(response, api, reader, served, explain)

    async def _fall_back(self, cause: AttemptFailed | Refusal, lists: dict[str, Any]) -> Served | None:
        kwargs = dict(self._kwargs)
        if kwargs.pop("disable_fallbacks", False) is True or not any(lists.values()):
            return None
        model, token = kwargs["model"], given_up.set(given_up.get() | {self._call.combo})
        error = as_litellm_error(cause, model)
        try:
            response = await self._router.async_function_with_fallbacks_common_utils(
                e=error,
                disable_fallbacks=False,
                model_group=model,
                args=(),
                kwargs=kwargs | {"_target_order": attempt.PAST_EVERY_ORDER},
                include_fallback_errors=kwargs.get("include_fallback_errors") is True,
                **lists,
            )
        except Exception:  # LiteLLM has logged why, and our own cause is the one to report
            return None
        finally:
            given_up.reset(token)
        return Served(response, None)

    def _setting(self, name: str) -> Any:
        return self._kwargs.get(name, getattr(self._router, name))

    def _route_named(self, account: object) -> Route | None:
        return self._offered[account][0] if isinstance(account, str) and account in self._offered else None


def _was_empty(served: Served) -> bool:
    """LiteLLM invents a normal end for a chat or bridged stream that held nothing. A real one has chunks or usage."""
    reply = served.reply
    return not reply.finished or not (reply.output_tokens or getattr(served.response, "chunks", None))
