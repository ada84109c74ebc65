"""A summary call on behalf of a caller: under its rules, on its bill, and logged as its own request would be."""

import asyncio
from collections.abc import Sequence
from contextvars import Context

from litellm.llms.anthropic.pass_through.utils import proxy_sub_call_logging_kwargs, proxy_sub_call_metadata

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.core.internal_errors import report_internal_error, reporting_errors
from litellm_context_relay.core.records import Fault, Json
from litellm_context_relay.proxy.calling import attempt, budgets, chatgpt
from litellm_context_relay.proxy.calling.failures import FailureReader, quota_in
from litellm_context_relay.proxy.routers import listing
from litellm_context_relay.proxy.routers.accounts import CREDENTIAL_FIELDS, HEADER_FIELDS, route_of
from litellm_context_relay.proxy.routers.base import Router
from litellm_context_relay.relay.ports import AttemptFailed, Summarised
from litellm_context_relay.summary.model import Answer, Prompt
from litellm_context_relay.wire.reader import peek

TAG = "context-relay"
# Elsewhere LiteLLM turns a schema into a tool, or the provider refuses its bounds.
_TAKE_SCHEMA = frozenset({"openai", "azure", "gemini", "hosted_vllm", "llamafile", "lm_studio", "ollama_chat"})
_FOR_ROUTING = ("allowed_model_region", "enable_tag_filtering", "proxy_server_request", "tags", "user")
_ANY_HISTORY = [{"role": "user", "content": "Summarise."}]  # without one, LiteLLM skips its region check


def guardrails_of(deployment: Json) -> Sequence[str]:
    return deployment["litellm_params"].get("guardrails") or ()


class SummaryCalls:
    """The summary calls that are made for one request."""

    def __init__(self, router: Router, request: Json, metadata: Json, guardrails: Sequence[str]) -> None:
        """`metadata` is the proxy's, as it was before an attempt added its deployment's tags.

        `guardrails` have not yet seen the request's text, and must see a summary's prompt.
        """
        self._router, self._request, self._metadata = router, request, metadata
        self._guardrails = guardrails
        self._found: dict[str, tuple[str, Json]] = {}

    async def reachable(self, group: str | None, *, background: bool) -> list[Route]:
        """The routes that the caller could reach now in `group`, or else in the request's own group.

        In the `background` the request has been served, and what it cost counts against the caller's budgets.
        """
        request, own = self._request, group in (None, self._request["model"])
        model: str = group or request["model"]
        kwargs = {field: request[field] for field in _FOR_ROUTING if field in request}
        kwargs |= {"model": model, "messages": _ANY_HISTORY, "metadata": self._metadata | {"model_group": model}}
        deployments = []
        with reporting_errors("looking for a summary model", self._request["model"]):
            deployments = await listing.none_if_refused(self._allowed(kwargs, own, background))
        self._found |= {deployment["model_info"]["id"]: (model, deployment) for deployment in deployments}
        return [route_of(self._router, deployment, self._credentials(model)) for deployment in deployments]

    async def summarise(self, route: Route, prompt: Prompt) -> Summarised:
        """Asks for the JSON by its schema where the model takes one, and again without it if that is refused."""
        account = route.account
        if account.json_schema and account.provider in _TAKE_SCHEMA:
            schema = {"type": "json_schema", "json_schema": {"name": "handoff", "schema": prompt.schema}}
            try:
                return await self._call_in_own_context(route, prompt, {"response_format": schema})
            except AttemptFailed as failed:
                if failed.failure.fault not in (Fault.UNEXPLAINED, Fault.UNSUPPORTED):
                    raise
        return await self._call_in_own_context(route, prompt, {})

    async def _allowed(self, kwargs: Json, own_group: bool, background: bool) -> list[Json]:
        if background:
            await budgets.wait_until_booked(self._metadata)
        # A request that is still to be served has just passed the checks for its own group.
        if background or not own_group:
            name = self._name_asked_for() if own_group else kwargs["model"]
            if not await budgets.may_call(self._router, name, self._metadata):
                return []
        return await self._router.allowed_for_chat(kwargs)

    def _name_asked_for(self) -> str:
        """The request's group as the caller's access was checked for it, which may be an alias of the key's."""
        body = (self._request.get("proxy_server_request") or {}).get("body") or {}
        return str((not self._request.get("fallback_depth") and body.get("model")) or self._request["model"])

    async def _call_in_own_context(self, route: Route, prompt: Prompt, options: Json) -> Summarised:
        """LiteLLM keeps a request's reservations and spans in context variables, which this call must not share."""
        return await asyncio.create_task(self._call(route, prompt, options), context=Context())

    async def _call(self, route: Route, prompt: Prompt, options: Json) -> Summarised:
        model, deployment = self._found[route.account.id]
        messages = [{"role": "system", "content": prompt.system}, {"role": "user", "content": prompt.text}]
        pinned = attempt.AttemptState(deployment)
        kwargs = {**self._on_behalf(), **self._credentials(model), **options, "max_tokens": prompt.max_output}
        if self._guardrails:
            kwargs["guardrails"] = list(dict.fromkeys([*self._guardrails, *guardrails_of(deployment)]))
        try:
            with attempt.within(pinned):
                async with chatgpt.signed_in(route.account):
                    response = await self._router.core.acompletion(model=model, messages=messages, **kwargs)
        except Exception as error:
            if isinstance(error, listing.CODING_ERRORS):
                report_internal_error("calling a summary model", error, self._request["model"])
            failures = FailureReader(route, deployment, kwargs | {"messages": messages})
            raise failures.of_error(error, pinned.reply) from None
        choice = response.choices[0] if response.choices else None
        answer = Answer(choice.message.content or "", choice.finish_reason == "length") if choice else Answer("")
        quota = quota_in(attempt.provider_headers(pinned, response), route.account)
        usage, cost = getattr(response, "usage", None), response._hidden_params.get("response_cost")
        tokens, written = peek(usage, "total_tokens") or 0, peek(usage, "completion_tokens") or 0
        cached = peek(peek(usage, "prompt_tokens_details"), "cached_tokens") or 0
        return Summarised(answer, quota, tokens, cost, written, cached)

    def _on_behalf(self) -> Json:
        request = self._request
        # Never all of the metadata: it holds the request's budget reservation, which a second call would release.
        metadata = proxy_sub_call_metadata(self._metadata) | {"tags": [*(self._metadata.get("tags") or ()), TAG]}
        metadata.pop("litellm_call_id", None)
        return {
            **proxy_sub_call_logging_kwargs(request),
            **{field: request[field] for field in ("no-log", "litellm_session_id") if field in request},
            "metadata": metadata,
            "cache": {"no-cache": True, "no-store": True},
            "num_retries": 0,
            "drop_params": True,
        }

    def _credentials(self, model: str) -> Json:
        """The caller's own credentials for a group. A key in the body is only for the group that the caller named."""
        fields = (*CREDENTIAL_FIELDS, *HEADER_FIELDS) if model == self._request["model"] else ()
        return {f: self._request[f] for f in (*fields, "provider_specific_header") if self._request.get(f)}
