"""What our patches know of the request that LiteLLM is working on. They get no arguments of ours, so it is in context.

`RequestState` is one object for each HTTP request, shared by all the tasks that LiteLLM starts for it. A request can
make several calls to the Router at once, so what holds for only one of them is in a frozen `Step`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from litellm_context_relay.providers.chatgpt.files import OAuthTokens
    from litellm_context_relay.proxy.calling.attempt import AttemptState
    from litellm_context_relay.proxy.http.exchange import HttpExchange
    from litellm_context_relay.proxy.routers.rust.hops import Walks

T = TypeVar("T")


@dataclass(slots=True)
class RequestState:
    http: HttpExchange | None = None
    """None unless the request is a POST."""
    barred: set[str] = field(default_factory=set)
    """Accounts that are disabled or in their reserve. Where LiteLLM picks the account itself, it picks none of them."""
    sent_tokens: dict[str, OAuthTokens] = field(default_factory=dict)
    """By account: the ChatGPT tokens that the request last sent."""
    renewed_tokens: set[OAuthTokens] = field(default_factory=set)
    """The ChatGPT tokens that it was given after a 401."""


@dataclass(frozen=True, slots=True)
class Step:
    """What the running task has asked LiteLLM to do."""

    listing: bool = False
    """It is to list the deployments that the operator's rules allow, and make none of our choices."""
    attempt: AttemptState | None = None
    given_up: frozenset[str] = frozenset()
    """The combos whose fallbacks it is trying, which must not be entered again."""
    walks: Walks | None = None
    """On the Router with a Rust core: the groups that those fallbacks have tried."""


_OUTSIDE = Step()
_request: ContextVar[RequestState | None] = ContextVar("context_relay_request", default=None)
_step: ContextVar[Step] = ContextVar("context_relay_step", default=_OUTSIDE)


def request() -> RequestState:
    """Outside an HTTP request this is a new state, which lasts as long as the running task."""
    if (current := _request.get()) is None:
        _request.set(current := RequestState())
    return current


def serving(http: HttpExchange | None) -> AbstractContextManager[None]:
    """Gives an HTTP request a state of its own."""
    return set_for_now(_request, RequestState(http))


def step() -> Step:
    return _step.get()


def in_step(**changes: Any) -> AbstractContextManager[None]:
    """Sets those fields of the `Step` for the calls inside."""
    return set_for_now(_step, replace(_step.get(), **changes))


def barred() -> set[str]:
    """The accounts for LiteLLM to leave out. A listing keeps them, since the relay gives each its own reason."""
    return set() if step().listing else request().barred


@contextmanager
def set_for_now(variable: ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
