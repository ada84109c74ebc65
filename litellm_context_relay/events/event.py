"""The one record behind log lines, headers, `events`, `explain` and metrics. It holds no conversation text."""

from typing import Literal

from pydantic import BaseModel

Action = Literal["switched", "handoff", "compacted", "continued", "replayed", "waited", "degraded"]
Kind = Literal["turn", "error", "handoff", "handoff_failed", "compaction", "summary_call", "order", "internal_error"]
"""`handoff` is one written, and `compaction` one made in the background. A turn's own are in its actions."""


class AccountVerdict(BaseModel, frozen=True):
    """Whether one account could serve a request, and why."""

    id: str
    eligible: bool
    reason: str
    retry_at: float | None = None


class Event(BaseModel, frozen=True):
    """Something that the relay did: a request, background work or an operator's order."""

    at: float
    kind: Kind
    combo: str | None = None
    session: str | None = None
    account: str | None = None
    previous: str | None = None
    """The account that the session moved from."""
    actions: tuple[Action, ...] = ()
    reason: str = ""
    accounts: tuple[AccountVerdict, ...] = ()
    retry_at: float | None = None
    tokens_before: int | None = None
    tokens_after: int | None = None
    rung: str | None = None
    """The method of a compaction that was made just now. None for one that was reused."""
    would_use: str | None = None
    """In observe mode, the account that the relay would have taken."""
    used: float | None = None
    """The share of its quota that the account has used, after the turn."""
    cost: float | None = None
    """Of a summary call, in dollars."""
    overhead: float | None = None
    """Seconds of our own work before the first upstream call."""
