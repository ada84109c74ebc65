"""The relay's `Upstream` for one request: attempts, fallbacks and summary calls through LiteLLM's Router."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace

import litellm
from litellm.litellm_core_utils.credential_accessor import CredentialAccessor
from litellm.utils import ProviderConfigManager, calculate_retry_after

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.usage_poll import Fetch
from litellm_context_relay.config.error_rules import ErrorRule
from litellm_context_relay.core.records import Fault, Json
from litellm_context_relay.providers.polls import usage_poll
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.calling import chatgpt, rounds
from litellm_context_relay.proxy.calling.account_call import AccountCall
from litellm_context_relay.proxy.calling.failures import as_litellm_error, response_headers
from litellm_context_relay.proxy.calling.round_logs import RoundLogs
from litellm_context_relay.proxy.calling.stock_call import StockCall
from litellm_context_relay.proxy.calling.summary_call import SummaryCalls, guardrails_of
from litellm_context_relay.proxy.http.exchange import HttpExchange
from litellm_context_relay.proxy.routers.calls import RouterCall
from litellm_context_relay.proxy.routers.listing import CODING_ERRORS
from litellm_context_relay.relay.ports import (
    AttemptFailed,
    CallOptions,
    Changes,
    Joining,
    Refusal,
    Served,
    StockWatcher,
    Summarised,
    TooLong,
)
from litellm_context_relay.summary.model import Prompt
from litellm_context_relay.wire.values import objects

_FOR_SIZE = "context_window_fallbacks"
_FALLBACK_LISTS = ("fallbacks", _FOR_SIZE, "content_policy_fallbacks")


class RouterUpstream:
    def __init__(self, call: RouterCall, offered: dict[str, tuple[Route, Json]], http: HttpExchange | None) -> None:
        """`offered` has the route and the deployment of each account, by its id."""
        self._call, self._offered, self._http = call, offered, http
        self._router, self._kwargs = call.router, call.kwargs
        # As it is before an attempt adds its deployment's tags.
        self._metadata = call.metadata | {"tags": list(call.metadata.get("tags") or ())}
        # The proxy has run the guardrails of the group that the caller named. A fallback's run inside each call.
        unguarded = offered.values() if call.kwargs.get("fallback_depth") else ()
        self.pending_guardrails = [name for _, deployment in unguarded for name in guardrails_of(deployment)]
        self._logs: RoundLogs | None = None

    @functools.cached_property
    def _summaries(self) -> SummaryCalls:
        return SummaryCalls(self._router, self._kwargs, self._metadata, self.pending_guardrails)

    async def call(self, route: Route, body: Json, options: CallOptions) -> Served:
        body = body | (self._logs.fields if self._logs else {}) | {"num_retries": 0}
        if options.bridge:
            body["use_chat_completions_api"] = True
        if options.offers_recall:  # a cached reply could show the hidden tool to another request
            body["cache"] = {"no-cache": True, "no-store": True}
        attempt = functools.partial(AccountCall, self._call, self._http, route, self._deployment(route), body, options)
        try:
            return await attempt().run()
        except AttemptFailed as failed:
            if route.credential:  # the caller's own token says nothing of the account's login
                raise
            if failed.failure.status == 401 and await chatgpt.refresh_after_401(route.account):
                return await attempt().run()
            if not chatgpt.alive(route.account):  # the refresh was refused
                failed.failure = replace(failed.failure, fault=Fault.SIGNED_OUT, retry_at=None)
            raise

    def can_bridge(self, route: Route) -> bool:
        """Whether LiteLLM sends this call to the account's Responses API, and could send a chat completion instead."""
        account = route.account
        if account.chat_bridge or account.provider == chatgpt.PROVIDER:
            return False
        if self._call.name == "anthropic_messages":
            return account.provider == "openai" and not litellm.use_chat_completions_url_for_anthropic_messages
        model = account.model.removeprefix(f"{account.provider}/")
        native = ProviderConfigManager.get_provider_responses_api_config
        return self._call.name == "aresponses" and native(account.provider, model) is not None

    def marks_last_message(self, route: Route, *, has_marks: bool) -> bool:
        params = self._deployment(route)["litellm_params"] | self._kwargs
        if points := objects(params.get("cache_control_injection_points")):
            return any(str(point.get("index")) == "-1" or point.get("role") == "user" for point in points)
        is_on = getattr(litellm, "enable_anthropic_prompt_caching", None) or params.get("enable_prompt_caching")
        return is_on is True and not has_marks

    async def join(self, first: Served, joining: Joining) -> object:
        self._logs = RoundLogs(self._call, self._metadata["tags"])
        return await rounds.join(first, joining, self._call, self._logs)

    async def as_stock(self, watcher: StockWatcher, barred: frozenset[str], errors: Sequence[ErrorRule]) -> Served:
        state.request().barred |= barred
        return await StockCall(self._call, self._offered, watcher, errors).run()

    async def fall_back(self, cause: AttemptFailed | Refusal | None, changes: Changes) -> Served | None:
        model = self._kwargs["model"]
        lists = {name: self._kwargs.get(name, self._router.setting(name)) for name in _FALLBACK_LISTS}
        if cause is None:
            cause, entries = (
                TooLong("the history is too large for every account that can serve"),
                lists[_FOR_SIZE] or (),
            )
            # LiteLLM logs an error when the list has nothing for this group.
            is_listed = any("*" in n or n == self._call.combo or model.endswith(n) for entry in entries for n in entry)
            lists = dict.fromkeys(lists) | {_FOR_SIZE: entries if is_listed else None}
        if self._kwargs.get("disable_fallbacks") is True or not any(lists.values()):
            return None
        call, own = copy.copy(self._call), as_litellm_error(cause, model)
        call.kwargs = self._kwargs | await changes()
        try:
            with state.in_step(given_up=state.step().given_up | {call.combo}):
                return Served(await call.fall_back(own, lists), None)
        except Exception as error:  # LiteLLM has logged why, and our own cause is the one to report
            if isinstance(error, CODING_ERRORS) and error is not own:
                raise
            return None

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
        return self._http is not None and await self._http.client_gone()

    async def reachable(self, group: str | None, *, background: bool) -> Sequence[Route]:
        return await self._summaries.reachable(group, background=background)

    async def summarise(self, route: Route, prompt: Prompt) -> Summarised:
        return await self._summaries.summarise(route, prompt)

    def usage_source(self, route: Route) -> Fetch | None:
        account = route.account
        if route.credential:
            return None
        if account.provider == chatgpt.PROVIDER:
            return functools.partial(chatgpt.fetch_usage, account)
        params = self._deployment(route)["litellm_params"]
        if name := params.get("litellm_credential_name"):
            params = CredentialAccessor.get_credential_values(name) | params
        return usage_poll(account.provider, account.model, params.get("api_base"), params.get("api_key"))

    def _deployment(self, route: Route) -> Json:
        return self._offered[route.account.id][1]
