"""Turns LiteLLM's exceptions into our failures, and our refusals into its exceptions."""

import json
from collections.abc import Mapping
from dataclasses import replace

import httpx
import litellm
import openai
from litellm.integrations.custom_guardrail import is_guardrail_intervention
from starlette.exceptions import HTTPException

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.core.records import Failure, Fault, Json
from litellm_context_relay.providers import classify, classify_exception, read_quota
from litellm_context_relay.providers.chatgpt import DeadLogin
from litellm_context_relay.proxy import chatgpt
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, Refusal, TooLong

_PROVIDER = "context-relay"
_DEEPEST_CAUSE = 20


def attempt_failed(error: Exception, route: Route, request: Json, now: float, *, sent: bool = True) -> AttemptFailed:
    account = route.account
    if isinstance(error, DeadLogin):
        error = litellm.AuthenticationError(message=str(error), llm_provider=account.provider, model=account.model)
    error = getattr(error, "original_exception", None) or error  # the wrapper of an error inside a stream
    headers = response_headers(error)
    quota = read_quota(headers, account.provider, now) if headers else None
    failure = _failure(error, route, request, now)
    if failure.fault is Fault.SERVER and not sent and _is_translation_error(error):
        failure = replace(failure, fault=Fault.UNSUPPORTED)
    return AttemptFailed(error, failure, quota)


def response_headers(error: Exception) -> Mapping[str, str] | None:
    return getattr(error, "litellm_response_headers", None) or getattr(getattr(error, "response", 0), "headers", None)


def failed_in_stream(event: Json | None, route: Route, now: float) -> AttemptFailed:
    """The failure of a reply with status 200 that held an error event, or nothing at all."""
    account = route.account
    failure = classify(None, event, {}, account.provider, now) if event else Failure(Fault.SERVER)
    message = json.dumps(event, default=str) if event else "The provider ended its stream without an answer."
    kind = litellm.InternalServerError if failure.fault is Fault.SERVER else litellm.BadRequestError
    return AttemptFailed(kind(message=message, llm_provider=account.provider, model=account.model), failure)


def as_litellm_error(cause: AttemptFailed | Refusal, model: str) -> Exception:
    if isinstance(cause, AttemptFailed):
        # With it, a group that fell back to this combo would put LiteLLM's own cooldown on the account.
        vars(cause.error).pop("failed_deployment_id", None)
        return cause.error
    error: Exception
    if isinstance(cause, TooLong):
        error = litellm.ContextWindowExceededError(message=str(cause), model=model, llm_provider=_PROVIDER)
    elif isinstance(cause, AllOut):
        error = litellm.RateLimitError(message=str(cause), model=model, llm_provider=_PROVIDER)
    else:
        error = litellm.APIError(status_code=499, message=str(cause), model=model, llm_provider=_PROVIDER)
    return error


def _failure(error: Exception, route: Route, request: Json, now: float) -> Failure:
    status = getattr(error, "status_code", None)
    if not chatgpt.alive(route.account):
        return Failure(Fault.SIGNED_OUT)  # no cooldown, so that a new login counts at once
    if getattr(error, "category", None) == "litellm_rate_limit":
        return Failure(Fault.LOCAL_LIMIT, status)
    if isinstance(error, litellm.UnsupportedParamsError):
        return Failure(Fault.UNSUPPORTED, status)
    if _is_fault_of_request(error, request):
        return Failure(Fault.REQUEST, status)
    failure = classify_exception(error, route.account.provider, now)
    if route.wildcard and failure.fault is Fault.AUTH and (failure.status == 404 or "model" in str(error).lower()):
        return replace(failure, fault=Fault.UNSUPPORTED)  # a name that the caller made up says nothing of the account
    return failure


def _is_translation_error(error: BaseException) -> bool:
    """Whether LiteLLM's own code raised this while translating a request. It reports that as a connection error."""
    for _ in range(_DEEPEST_CAUSE):
        error = error.__cause__ or error.__context__ or error
    return type(error) is Exception or isinstance(error, AttributeError | LookupError | TypeError | ValueError)


def _is_fault_of_request(error: Exception, request: Json) -> bool:
    if is_guardrail_intervention(error) or isinstance(error, HTTPException | litellm.ContentPolicyViolationError):
        return True
    if isinstance(error, litellm.Timeout):
        body = (request.get("proxy_server_request") or {}).get("body") or {}
        return bool(request.get("client_side_timeout") or body.get("timeout") or body.get("stream_timeout"))
    from_provider = isinstance(error, openai.OpenAIError | httpx.HTTPError | OSError) or hasattr(error, "status_code")
    return not from_provider and not type(error).__module__.startswith(("aiohttp", "httpx", "httpcore"))
