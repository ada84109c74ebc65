"""The answers of the admin routes. Times are RFC 3339, and shares are fractions of 1."""

from datetime import UTC, datetime
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict

from litellm_context_relay.accounts.health import Status
from litellm_context_relay.accounts.orders import Mode
from litellm_context_relay.events.event import Action, Kind
from litellm_context_relay.handoff.record import Handoff

_LAST_SECOND = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


def to_datetime(seconds: float) -> datetime:
    """Epoch seconds as a date that can be printed, whatever reset time a provider has stated."""
    return datetime.fromtimestamp(round(min(max(seconds, 0), _LAST_SECOND), 3), UTC)


Time = Annotated[datetime, BeforeValidator(lambda value: value if isinstance(value, datetime) else to_datetime(value))]


class View(BaseModel):
    model_config = ConfigDict(from_attributes=True, use_attribute_docstrings=True)


class StoreView(View):
    kind: str
    """embedded, redis, sentinel or cluster."""
    description: str
    healthy: bool
    """When false, the accounts are as this worker last knew them."""
    problem: str | None
    """Why Redis is down, or refuses writes."""


class WindowView(View):
    name: str
    used: float
    resets_at: Time | None
    length: float | None
    """In seconds."""


class AccountView(View):
    id: str
    state: Status
    used: float | None
    """Of the fullest quota window. Null until the provider has reported one."""
    resets_at: Time | None
    """When a cooling account is back; for any other, when its fullest window resets."""
    reason: str
    model: str
    window: int | None
    """The largest input in tokens: as declared, or less where an overflow error showed that."""
    quota_windows: list[WindowView]
    sessions_too_large: int | None
    """Sessions of the last hour for which it reads `context too large for target model`."""


class Thresholds(View):
    handoff_threshold: float
    handoff_hard_stop: float
    rotate_threshold: float


class ComboView(View):
    name: str
    mode: Mode
    configured_mode: Mode
    thresholds: Thresholds
    preferred: str | None
    """The account of a `use` order."""
    serving: list[str]
    """The accounts to which the relay would give a new session now."""
    accounts: list[AccountView]


class StatusView(View):
    now: Time
    store: StoreView
    combos: list[ComboView]


class VerdictView(View):
    id: str
    eligible: bool
    reason: str
    retry_at: Time | None


class EventView(View):
    at: Time
    kind: Kind
    combo: str | None
    session: str | None
    account: str | None
    previous: str | None
    """The account that the session moved from."""
    actions: list[Action]
    reason: str
    accounts: list[VerdictView]
    retry_at: Time | None
    tokens_before: int | None
    tokens_after: int | None
    rung: str | None
    """How a compaction was made, where it was made just then."""
    would_use: str | None
    """In observe mode, the account that the relay would have taken."""


class Explanation(EventView):
    now: Time
    preferred: dict[str, str]
    """By combo, the account of a `use` order for this session."""
    handoffs: int
    """How many live handoffs it has."""


class Page(View):
    now: Time
    next: str | None
    """Pass this as `cursor` for more. Null on the last page."""


class EventPage(Page):
    events: list[EventView]


class HandoffPage(Page):
    handoffs: list[Handoff]


class Done(View):
    message: str


class Forgotten(Done):
    deleted: int
    """Keys and entries."""
