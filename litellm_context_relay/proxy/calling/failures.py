"""Turns LiteLLM's exceptions into our failures, and our refusals into its exceptions."""

import os
import re
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import httpx
import litellm
import openai
from litellm.integrations.custom_guardrail import is_guardrail_intervention
from litellm.litellm_core_utils.credential_accessor import CredentialAccessor
from starlette.exceptions import HTTPException

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.config.error_rules import ErrorRule
from litellm_context_relay.core.records import Failure, Fault, Json, Quota
from litellm_context_relay.providers.chatgpt.issuer import DeadLogin
from litellm_context_relay.providers.failures import classify, classify_exception
from litellm_context_relay.providers.quota import read_quota
from litellm_context_relay.providers.sent import Sent, describe_error
from litellm_context_relay.proxy.calling import chatgpt
from litellm_context_relay.proxy.calling.attempt import logged_details
from litellm_context_relay.proxy.calling.provider_reply import ProviderReply
from litellm_context_relay.proxy.routers.listing import CODING_ERRORS
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, ClientGone, Refusal, ThreadNotFound, TooLong

_PROVIDER = "context-relay"
_DEEPEST_CAUSE = 20
_SECRET_NAME = re.compile(r"key|secret|token$|password|credentials|authorization", re.IGNORECASE)
_SHORTEST_SECRET = 8
_STATUS_OF_REFUSAL = {ClientGone: 499, ThreadNotFound: 404}
_ERRORS = {
    Fault.SERVER: litellm.InternalServerError,
    Fault.SPENT: litellm.RateLimitError,
    Fault.RATE_LIMIT: litellm.RateLimitError,
    Fault.THROTTLED_REQUEST: litellm.RateLimitError,
    Fault.OVER_ALLOWANCE: litellm.RateLimitError,
    Fault.AUTH: litellm.AuthenticationError,
    Fault.OVERFLOW: litellm.ContextWindowExceededError,
}


@dataclass(frozen=True, slots=True)
class FailureReader:
    """Says what went wrong in one attempt. Every message that it makes is free of credentials."""

    route: Route
    deployment: Json
    request: Json
    """The arguments of the call to the Router."""
    rules: Sequence[ErrorRule] = ()

    def of_error(self, error: Exception, reply: ProviderReply | None = None, *, sent: bool = True) -> AttemptFailed:
        """For an exception from LiteLLM. `reply` is the provider's, if that had status 200."""
        account = self.route.account
        if isinstance(error, DeadLogin):
            error = litellm.AuthenticationError(message=str(error), llm_provider=account.provider, model=account.model)
        error = getattr(error, "original_exception", None) or error  # the wrapper of an error inside a stream
        if reply and reply.failure:
            return self.of_reply(None, reply)
        if reply and (event := reply.reported_error()):
            failure = self._of_event(event)
        elif fault := self._fault_outside_provider(error, answered=reply is not None):
            failure = self._described(fault, error)
        else:
            failure = classify_exception(error, account.provider, time.time(), self._sent())
            if failure.fault is Fault.UNEXPLAINED and isinstance(error, litellm.ContentPolicyViolationError):
                failure = replace(failure, fault=Fault.REQUEST)  # the operator's `content_policy_fallbacks` expect it
            elif not sent and failure.fault in (Fault.SERVER, Fault.UNEXPLAINED) and _is_translation_error(error):
                failure = replace(failure, fault=Fault.UNSUPPORTED)
        headers = response_headers(error) or (reply.headers if reply else None)
        return AttemptFailed(error, failure, quota_in(headers, account))

    def of_reply(self, event: Json | None, reply: ProviderReply | None) -> AttemptFailed:
        """For a reply with status 200 that held the error `event`, or no answer."""
        if event := (reply.reported_error() if reply else None) or event:
            failure = self._of_event(event)
        else:
            empty = Failure(Fault.SERVER, message="The provider ended its stream without an answer.")
            failure = (reply.failure if reply else None) or empty
        return self.with_error(failure, reply)

    def with_error(self, failure: Failure, reply: ProviderReply | None = None) -> AttemptFailed:
        """For a failure that LiteLLM has raised no exception for."""
        account = self.route.account
        kind = _ERRORS.get(failure.fault, litellm.BadRequestError)
        error = kind(message=failure.message or failure.fault.value, llm_provider=account.provider, model=account.model)
        return AttemptFailed(error, failure, quota_in(reply.headers if reply else None, account))

    def of_silence(self, seconds: float) -> AttemptFailed:
        """For a stream that brought no content within its `stream_timeout`."""
        account, message = self.route.account, f"No content came within the stream_timeout of {seconds:g} s."
        error = litellm.Timeout(message=message, llm_provider=account.provider, model=account.model)
        return AttemptFailed(error, Failure(Fault.SERVER, error.status_code, message=message))

    def _of_event(self, event: Json) -> Failure:
        return classify(None, event, {}, self.route.account.provider, time.time(), self._sent())

    def _described(self, fault: Fault, error: Exception) -> Failure:
        status = getattr(error, "status_code", None)
        text = str(error) if status else f"{type(error).__name__}: {error}"
        return Failure(fault, status if isinstance(status, int) else None, message=describe_error(text, self._sent()))

    def _fault_outside_provider(self, error: Exception, *, answered: bool) -> Fault | None:
        """The fault of an error that LiteLLM, a hook or the caller's own limit raised. None for a provider's."""
        if not (self.route.credential or chatgpt.alive(self.route.account)):
            return Fault.SIGNED_OUT  # no cooldown, so that a new login counts at once
        if getattr(error, "category", None) == "litellm_rate_limit":
            return Fault.LOCAL_LIMIT
        if is_guardrail_intervention(error) or (isinstance(error, litellm.Timeout) and has_own_timeout(self.request)):
            return Fault.REQUEST
        # For `content_policy_fallbacks`, the Router makes an error of an answer that a filter has stopped.
        if isinstance(error, litellm.ContentPolicyViolationError) and (answered or _root_cause(error) is error):
            return Fault.REQUEST
        if isinstance(error, HTTPException):
            return Fault.LOCAL_LIMIT if error.status_code == 429 else Fault.UNSUPPORTED
        if isinstance(error, litellm.UnsupportedParamsError):
            refused = str(error).partition("for model")[0]
            return Fault.REASONING if "reasoning" in refused or "thinking" in refused else Fault.UNSUPPORTED
        if _is_from_provider(error):
            return None
        return Fault.UNSUPPORTED if not answered and _raised_in(error) == "litellm" else Fault.PROXY_ERROR

    def _sent(self) -> Sent:
        params, request = self.deployment["litellm_params"], self.request
        stored = params.get("litellm_credential_name")
        holders = [
            *(holder.get(name) for holder in (params, request) for name in ("headers", "extra_headers")),
            *(params, os.environ, CredentialAccessor.get_credential_values(stored) if stored else None),
            *({"api_key": holder.get("api_key")} for holder in (request, logged_details(request))),
        ]
        secrets = {secret for holder in holders if isinstance(holder, Mapping) for secret in _secrets_in(holder)}
        return Sent(body=request, secrets=tuple(sorted(secrets, key=len, reverse=True)), rules=tuple(self.rules))


def quota_in(headers: Mapping[str, str] | None, account: Account) -> Quota | None:
    return read_quota(headers, account.provider, time.time(), account.model) if headers else None


def has_own_timeout(request: Json) -> bool:
    """Whether the caller has set a time limit on its request."""
    body = (request.get("proxy_server_request") or {}).get("body") or {}
    return bool(request.get("client_side_timeout") or body.get("timeout") or body.get("stream_timeout"))


def response_headers(error: Exception) -> Mapping[str, str] | None:
    return getattr(error, "litellm_response_headers", None) or getattr(getattr(error, "response", 0), "headers", None)


def as_litellm_error(cause: AttemptFailed | Refusal, model: str) -> Exception:
    """The exception that the proxy, and the operator's fallbacks, get for a turn that was not served."""
    if isinstance(cause, AttemptFailed):
        # With it, a group that fell back to this combo would put LiteLLM's own cooldown on the account.
        vars(cause.error).pop("failed_deployment_id", None)
        return cause.error
    otherwise = partial(litellm.APIError, status_code=_STATUS_OF_REFUSAL.get(type(cause), 502))
    kind = {TooLong: litellm.ContextWindowExceededError, AllOut: litellm.RateLimitError}.get(type(cause), otherwise)
    error: Exception = kind(message=str(cause), model=model, llm_provider=_PROVIDER)
    return error


def _secrets_in(settings: Mapping[str, object]) -> Iterator[str]:
    for name, value in settings.items():
        if isinstance(value, str) and _SECRET_NAME.search(name):
            secret = value.strip().removeprefix("Bearer ")
            if len(secret) >= _SHORTEST_SECRET:  # a shorter one is a placeholder, such as `none`
                yield secret


def _root_cause(error: BaseException) -> BaseException:
    for _ in range(_DEEPEST_CAUSE):
        error = error.__cause__ or error.__context__ or error
    return error


def _is_translation_error(error: Exception) -> bool:
    """Whether LiteLLM's own code raised this while translating a request. It reports that as a connection error."""
    root = _root_cause(error)
    return type(root) is Exception or isinstance(root, AttributeError | LookupError | TypeError | ValueError)


def is_our_mistake(error: Exception) -> bool:
    """Whether the relay's own code caused this by mistake. LiteLLM may have wrapped it in an error of its own."""
    return isinstance(_root_cause(error), CODING_ERRORS) and _raised_in(error) == "litellm_context_relay"


def _raised_in(error: Exception) -> str:
    """The top-level package whose code first raised."""
    frames = [frame for frame, _ in traceback.walk_tb(_root_cause(error).__traceback__)]
    return str(frames[-1].f_globals.get("__name__")).partition(".")[0] if frames else ""


def _is_from_provider(error: Exception) -> bool:
    """Whether this is a provider's reply or a fault of the connection to it, as opposed to an error in code."""
    if isinstance(error, openai.OpenAIError | httpx.HTTPError | OSError) or hasattr(error, "status_code"):
        return True
    return type(error).__module__.startswith(("aiohttp", "httpx", "httpcore"))
