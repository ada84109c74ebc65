"""What the relay is told about a request, and what it needs done for it. The adapter to LiteLLM provides both."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.usage_poll import Fetch
from litellm_context_relay.config.error_rules import ErrorRule
from litellm_context_relay.core.records import Api, Failure, Json, Quota
from litellm_context_relay.summary.model import Answer, Prompt
from litellm_context_relay.wire import Reply
from litellm_context_relay.wire.joining import Round, Seam


@dataclass(frozen=True, slots=True)
class Sender:
    """Who the proxy says a request is from. None of it is a credential."""

    call_id: str | None = None
    """LiteLLM's id for the request."""
    key: str | None = None
    """The id of the proxy API key, which is its hash. It is compared with `reserve.for`, and never stored."""
    key_alias: str | None = None
    user: str | None = None
    team: str | None = None
    team_alias: str | None = None
    end_user: str | None = None

    @property
    def ids(self) -> frozenset[str]:
        """What a reserve may name it by. A key's alias does not count, since users choose their own."""
        return frozenset(filter(None, (self.key, self.user, self.team, self.team_alias)))


@dataclass(frozen=True, slots=True)
class Request:
    """One call to a combo."""

    combo: str
    caller: str
    routes: Sequence[Route]
    """The accounts that the operator's own rules allow."""
    body: Json
    api: Api | None = None
    """None for calls that get the routing only, such as embeddings."""
    headers: Mapping[str, str] = field(default_factory=dict)
    modes: frozenset[str] | None = None
    verbatim: bool = False
    """No handoff, no compaction, and no text stored."""
    unguarded: bool = False
    """A guardrail has yet to mask the text, so no history is stored."""
    guarded_reply: bool = False
    """A guardrail or a hook of the operator's may change the reply on its way to the client."""
    redacted: bool = False
    """The operator's logs may not show its text, so a provider's words about it are not kept either."""
    sender: Sender = field(default_factory=Sender)
    is_fallback: bool = False
    """It was for another model group, and the operator's fallbacks have sent it here."""
    other_strategy: bool = False
    """It named another routing strategy, which picks among the accounts that are not barred to it."""
    degraded: bool = False
    """That is because of a fault in the relay."""


@dataclass(frozen=True, slots=True)
class CallOptions:
    """How one attempt is made."""

    bridge: bool = False
    """Through LiteLLM's chat bridge, for an account that speaks only the chat API."""
    can_move: bool = False
    """Another account could still serve the request."""
    offers_recall: bool = False
    """The request has the hidden tool, whose calls no client may see."""
    errors: Sequence[ErrorRule] = ()
    """The operator's own rules for telling failures apart."""


@dataclass(slots=True)
class Served:
    """A reply that has begun."""

    response: object
    route: Route | None
    """None where one of the operator's fallbacks answered."""
    started: float = 0
    quota: Quota | None = None
    reply: Reply = field(default_factory=Reply)
    cached: bool = False
    """It came from LiteLLM's cache, so no account saw the request."""
    streaming: bool = False
    estimate: int = 0
    """Our own figure for a stream's input tokens, in case it breaks before the provider gives one."""
    is_unread: bool = False
    """Our reader has failed, so the stream goes to the client with no judgement of ours."""
    failure: Failure | None = None
    """What broke the stream after content had been sent."""
    on_end: Callable[[], Awaitable[None]] | None = None
    """Called once for a stream: before its last event is passed on, or when it breaks or is abandoned."""


@dataclass(frozen=True, slots=True)
class Joining:
    """How a reply is made of several calls to a model."""

    after_answer: Callable[[Round], Awaitable[Served | None]]
    """Hears of each finished round, and makes the next call if one is due. Raises AttemptFailed or Refusal."""
    after_break: Callable[[bool], Awaitable[tuple[Served, Seam] | None]]
    """Hears that a stream has broken or has not joined. Asks for the rest, if it is told that it may."""
    notice: str = ""
    hides_calls: bool = False
    """Without these two, a stream is left as it is until it breaks."""


@dataclass(frozen=True, slots=True)
class Summarised:
    """A summary model's answer, and what it cost."""

    answer: Answer
    quota: Quota | None
    tokens: int
    """Read and written. 0 if the provider did not say."""
    cost: float | None
    output_tokens: int = 0
    cached_tokens: int = 0


class AttemptFailed(Exception):
    """An account failed before any content. `error` is what the caller gets if this is the last word."""

    def __init__(self, error: Exception, failure: Failure, quota: Quota | None = None) -> None:
        super().__init__(failure.fault.value)
        self.error, self.failure, self.quota = error, failure, quota
        self.accepted = False
        """The provider had begun to work on the call, so it counts against the account's quota."""


class Refusal(Exception):
    """The relay's own answer to a request that no account can serve."""


class AllOut(Refusal):
    """Every account that could take the request is out. `spent` says that it is for want of quota."""

    def __init__(self, message: str, retry_at: float | None, *, spent: bool, next_try: float | None = None) -> None:
        super().__init__(message)
        self.retry_at, self.spent = retry_at, spent
        self.next_try = next_try
        """When this very request may ask again, which is later than `retry_at` once it has been refused often."""


class TooLong(Refusal):
    """The request fits no account, however long it waits."""


class ThreadNotFound(Refusal):
    """The request continues one of Anthropic's message threads, whose history no account of a combo holds."""


class NoAnswer(Refusal):
    """The model has only asked for recalls, and given no answer."""


class ClientGone(Refusal):
    """The client left before an account had answered."""


Changes = Callable[[], Awaitable[Json]]
"""Gives the fields in which the request to a fallback differs from the client's."""


class StockWatcher(Protocol):
    """Has a say in the attempts that LiteLLM chooses itself. An error in it is reported, and ends no request."""

    async def admits(self, route: Route) -> bool:
        """Asked before each attempt. After a no, LiteLLM picks another account."""

    async def note_failure(self, route: Route, started: float, error: AttemptFailed) -> None: ...


class Upstream(Protocol):
    """LiteLLM, as one request sees it."""

    async def call(self, route: Route, body: Json, options: CallOptions) -> Served:
        """One attempt on one account. Raises AttemptFailed, or ClientGone."""

    def can_bridge(self, route: Route) -> bool:
        """Whether `CallOptions.bridge` would change how this request reaches that account."""

    def marks_last_message(self, route: Route, *, has_marks: bool) -> bool:
        """Whether LiteLLM is set to put a cache mark at the end of a request to Claude, which may have its own."""

    async def join(self, first: Served, joining: Joining) -> object:
        """One response, without the recall tool, of `first` and of each call that goes on from it."""

    async def as_stock(self, watcher: StockWatcher, barred: frozenset[str], errors: Sequence[ErrorRule]) -> Served:
        """The request as LiteLLM routes it, but to none of `barred`. Raises AttemptFailed with the final error."""

    async def fall_back(self, cause: AttemptFailed | Refusal | None, changes: Changes) -> Served | None:
        """The operator's fallbacks for that error or, without one, for size. None if none of them answers."""

    def retry_pause(self, failed: AttemptFailed, retries_made: int) -> float | None:
        """Seconds before the next retry that the operator's settings allow, or None."""

    async def client_gone(self) -> bool: ...

    async def reachable(self, group: str | None, *, background: bool) -> Sequence[Route]:
        """What the caller's own request could reach now, in that model group or else in its own.

        `background` says that the turn has been served, and its cost then counts against the caller's budgets.
        """

    async def summarise(self, route: Route, prompt: Prompt) -> Summarised:
        """A call on behalf of the caller, to a route from `reachable`. Raises AttemptFailed."""

    def usage_source(self, route: Route) -> Fetch | None:
        """A way to ask the account for its usage, where it has one."""
