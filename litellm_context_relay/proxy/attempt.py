"""One call to one deployment, with LiteLLM's own choice, retries, fallbacks and cooldown switched off."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from litellm import Router
from litellm.llms.custom_httpx.http_handler import AsyncHTTPHandler

from litellm_context_relay.proxy.internals import wrap
from litellm_context_relay.records import Json

Stock = Callable[..., Awaitable[Any]]

PAST_EVERY_ORDER = 10**9
"""As `_target_order`, it keeps LiteLLM from walking the group's `order` levels after us."""
_MARK = "context_relay_attempt"
_PROVIDER_PREFIX = "llm_provider-"


@dataclass(slots=True)
class Attempt:
    deployment: Json | None
    """The pin, until LiteLLM has taken it."""
    alone: bool = True
    """False in observe mode, where LiteLLM keeps all of its own ways."""
    open: bool = True
    headers: Mapping[str, str] | None = None


_current: ContextVar[Attempt | None] = ContextVar("context_relay_attempt", default=None)


def install() -> None:
    wrap(Router, "async_get_available_deployment", _pinned)
    wrap(Router, "async_function_with_fallbacks_common_utils", _no_fallbacks)
    wrap(Router, "_astream_retry_same_group", _no_stream_retry)
    wrap(Router, "deployment_callback_on_failure", _no_cooldown)
    wrap(AsyncHTTPHandler, "post", _tapped)


def current() -> Attempt | None:
    attempt = _current.get()
    return attempt if attempt and attempt.open else None


@contextmanager
def within(attempt: Attempt | None) -> Iterator[None]:
    token = _current.set(attempt)
    try:
        yield
    finally:
        _current.reset(token)
        if attempt:
            attempt.open = False  # tasks that were started inside still see it


def provider_headers(attempt: Attempt, response: object) -> Mapping[str, str]:
    """No one place has them for every provider and bridge."""
    if found := attempt.headers or getattr(response, "_response_headers", None):
        return found
    hidden = response.get("_hidden_params") if isinstance(response, dict) else getattr(response, "_hidden_params", None)
    added = hidden.get("additional_headers") if isinstance(hidden, dict) else None
    # Those without the prefix may be LiteLLM's own count of the group's `rpm` and `tpm`.
    return {name: value for name, value in (added or {}).items() if name.startswith(_PROVIDER_PREFIX)}


async def _pinned(stock: Stock, router: Any, /, *args: Any, **kwargs: Any) -> Any:
    attempt = current()
    if attempt is None or attempt.deployment is None:
        return await stock(router, *args, **kwargs)
    deployment, attempt.deployment = attempt.deployment, None
    return deployment | {"model_info": deployment["model_info"] | {_MARK: True}}


async def _no_fallbacks(stock: Stock, router: Any, /, *args: Any, **kwargs: Any) -> Any:
    attempt = current()
    if attempt and attempt.alone:
        raise args[0] if args else kwargs["e"]
    request = kwargs.get("kwargs") or {}
    metadata = request.get("litellm_metadata") or request.get("metadata") or {}
    if (metadata.get("model_info") or {}).get(_MARK):
        # A stream of ours broke after content. Only the operator's fallbacks may go on with it.
        kwargs["kwargs"] = request | {"_target_order": PAST_EVERY_ORDER}
    return await stock(router, *args, **kwargs)


async def _no_stream_retry(stock: Stock, router: Any, error: Exception, /, *args: Any, **kwargs: Any) -> Any:
    attempt = current()
    if attempt and attempt.alone:
        raise getattr(error, "original_exception", None) or error
    return await stock(router, error, *args, **kwargs)


def _no_cooldown(stock: Callable[..., bool], router: Any, /, *args: Any, **kwargs: Any) -> bool:
    """It would hide the account after a request's own fault, and it writes to Redis on the event loop."""
    call = args[0] if args else kwargs["kwargs"]
    if ((call.get("litellm_params") or {}).get("model_info") or {}).get(_MARK):
        return False
    return stock(router, *args, **kwargs)


async def _tapped(stock: Stock, /, *args: Any, **kwargs: Any) -> Any:
    response = await stock(*args, **kwargs)
    attempt = current()
    # Guardrails and loggers post from the same context, but only a model call brings its logging object.
    if attempt and kwargs.get("logging_obj") is not None:
        attempt.headers = getattr(response, "headers", None)
    return response
