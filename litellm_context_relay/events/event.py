"""The one record behind log lines, headers, `events`, `explain`, reports and metrics."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, Field

Action = Literal[
    "switched", "handoff", "compacted", "continued", "replayed", "waited", "adapted", "fallback", "degraded", "resumed"
]
Kind = Literal["turn", "error", "handoff", "handoff_failed", "compaction", "summary_call", "order", "internal_error"]
"""`handoff` is one written, and `compaction` one made in the background. A turn's own are in its actions."""

LONGEST_LABEL = 128
Label = Annotated[str, AfterValidator(lambda text: text[:LONGEST_LABEL])]
"""A name that a caller may have chosen, cut to a length that is safe to store."""


class AccountVerdict(BaseModel, frozen=True):
    """Whether one account could serve a request, and why."""

    id: str
    eligible: bool
    reason: str
    retry_at: float | None = None


class FailedAttempt(BaseModel, frozen=True):
    """One upstream call of a request that failed."""

    account: str
    fault: str
    status: int | None = None
    message: str = ""
    """The provider's own words. They may quote the prompt, so this is empty where no text may be stored."""


class CompactionDetails(BaseModel, frozen=True):
    """What a compaction did to a history. The counts are of its items."""

    method: str
    dropped: int = 0
    masked: int = 0
    kept: int = 0
    tools_cut: bool = False


@dataclass(frozen=True, slots=True)
class CallUsage:
    """What one call to an account read, wrote and cost."""

    account: str
    input_tokens: int
    output_tokens: int = 0
    nanodollars: int = 0
    cached_tokens: int = 0
    """The part of the input that came from the provider's prompt cache."""
    cold_tokens: int = 0
    """The part that was read afresh because of a move or a new compaction."""


class Headline(NamedTuple):
    """The few facts of a request's event that its reply's headers and its row in the spend log show."""

    reason: str
    account: str | None = None
    actions: tuple[Action, ...] = ()
    tokens_before: int | None = None
    tokens_after: int | None = None

    @property
    def action(self) -> str:
        return ",".join(self.actions) or "none"


class Event(BaseModel, frozen=True):
    """Something that the relay did: a request, background work or an operator's order."""

    at: float
    kind: Kind
    combo: str | None = None
    session: str | None = None
    account: str | None = None
    previous: str | None = None
    """The account that the session moved from, or on a first turn the one that failed first."""
    actions: tuple[Action, ...] = ()
    reason: str = ""
    accounts: tuple[AccountVerdict, ...] = ()
    failed: tuple[FailedAttempt, ...] = ()
    retry_at: float | None = None
    first_turn: bool = False
    sub_agent: bool = False
    """The request is a sub-agent's, which shares its parent's session id."""
    side_call: bool = False
    """The request shares a conversation's session id without being a turn of it, such as a call for a title."""

    call_id: Label | None = None
    caller: str | None = None
    """The digest under which the caller's conversations are stored."""
    key_alias: Label | None = None
    user: Label | None = None
    team: Label | None = None
    team_alias: Label | None = None
    end_user: Label | None = None
    """Whom the app has named in the request."""

    model: Label | None = None
    window: int | None = None
    used: float | None = None
    """The share of its quota that the account has used, after the turn."""
    resets_at: float | None = None
    input_tokens: int | None = None
    output_tokens: int | None = None
    cost: float | None = None
    """In dollars."""
    calls: tuple[CallUsage, ...] = Field(default=(), exclude=True)
    """For the report and the metrics. Only the three sums above are stored."""
    overhead: float | None = None
    """Seconds of our own work before the first upstream call."""

    tokens_before: int | None = None
    tokens_after: int | None = None
    compaction: CompactionDetails | None = None
    rung: str | None = None
    """The method of a compaction that was made just now. None for one that was reused."""
    recalls: int = 0

    after_fault: bool = False
    """LiteLLM routed it after an internal error, which has an event of its own."""
    observed: bool = False
    """The combo was in observe mode."""
    would_use: str | None = None
    """In observe mode, the account that the relay would have taken."""
    would: tuple[Action, ...] = ()
    """In observe mode, `compacted` and `handoff` where the relay would have made one."""

    @property
    def is_request(self) -> bool:
        return self.kind in ("turn", "error")

    @property
    def moved(self) -> bool:
        """A session left its account. A new one that failed over had none to leave."""
        return "switched" in self.actions and not self.first_turn

    @property
    def notable(self) -> bool:
        """Something changed or went wrong. Kept handoffs, reused compactions and replays recur on every turn."""
        if self.kind != "turn":
            return self.kind != "summary_call"
        return bool(
            self.failed
            or self.rung
            or self.recalls
            or self.account is None
            or not {"switched", "waited", "fallback", "resumed"}.isdisjoint(self.actions)
            or (self.first_turn and "adapted" in self.actions)
            or self.would_use not in (None, self.account)
        )
