"""One call to one deployment, with LiteLLM's own choice, retries, fallbacks and cooldown switched off."""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from litellm.llms.custom_httpx.http_handler import AsyncHTTPHandler

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.internals import wrap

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
    wrap(AsyncHTTPHandler, "post", _tapped)


def current() -> Attempt | None:
    attempt = _current.get()
    return attempt if attempt and attempt.open else None


def is_alone() -> bool:
    attempt = current()
    return attempt is not None and attempt.alone


def take_pin() -> Json | None:
    attempt = current()
    if attempt is None or attempt.deployment is None:
        return None
    deployment, attempt.deployment = attempt.deployment, None
    return {**deployment, "model_info": {**deployment["model_info"], _MARK: True}}


def was_pinned(params: Mapping[str, Any] | None) -> bool:
    """`params` is anything in which LiteLLM has put a call's `model_info`."""
    return bool(((params or {}).get("model_info") or {}).get(_MARK))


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


async def _tapped(stock: Stock, /, *args: Any, **kwargs: Any) -> Any:
    response = await stock(*args, **kwargs)
    attempt = current()
    # Guardrails and loggers post from the same context, but only a model call brings its logging object.
    if attempt and kwargs.get("logging_obj") is not None:
        attempt.headers = getattr(response, "headers", None)
    return response
