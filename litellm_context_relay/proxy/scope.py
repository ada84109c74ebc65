"""What the adapter remembers during one HTTP request, across all of the tasks that LiteLLM starts for it."""

from contextvars import ContextVar
from dataclasses import dataclass, field

from starlette.types import ASGIApp, Receive, Scope, Send

from litellm_context_relay.proxy.http.spend_log import SpendNote


@dataclass(slots=True)
class RequestScope:
    barred: set[str] = field(default_factory=set)
    """The accounts that LiteLLM's own routing must leave out."""
    spend_note: SpendNote | None = None


_current: ContextVar[RequestScope | None] = ContextVar("context_relay_scope", default=None)


def current() -> RequestScope | None:
    return _current.get()


def current_or_new() -> RequestScope:
    """Outside an HTTP request, the new scope lasts as long as the running task."""
    if (scope := _current.get()) is None:
        _current.set(scope := RequestScope())
    return scope


def wrap_app(app: ASGIApp) -> ASGIApp:
    """Gives each request a scope of its own."""

    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        token = _current.set(RequestScope())
        try:
            await app(scope, receive, send)
        finally:
            _current.reset(token)

    return wrapped
