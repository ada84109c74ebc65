"""The answers of the admin routes. Times are RFC 3339, and shares are fractions of 1."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict

from litellm_context_relay.accounts.health import Status
from litellm_context_relay.accounts.orders import Mode
from litellm_context_relay.events.event import AccountVerdict, Action, Event
from litellm_context_relay.handoff.record import Handoff
from litellm_context_relay.planning.forecast import Outlook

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
    label: str
    """Its name with its length, by which `history` lists it."""
    used: float
    resets_at: Time | None
    length: float | None
    """In seconds."""
    rate_limit: bool
    """It lasts 90 seconds at most, so it has no forecast and no history."""
    burn_per_hour: float | None
    runs_out_at: Time | None


class AccountView(View):
    id: str
    label: str
    """The id, or something readable where LiteLLM made the id up."""
    state: Status
    can_serve: bool
    """A caller who may not use a reserve could be given it now."""
    last_resort: bool
    """It serves only when no other account can."""
    reserve_only: bool
    """All that is left of its quota is its reserve."""
    paused: bool
    """It is paused in LiteLLM, which `enable` does not undo."""
    fault: str | None
    """What a cooling account is out for."""
    return_is_guess: bool
    """It is out, and nothing says that it can serve at `resets_at`. That is only when it is tried again."""
    used: float | None
    """Of the fullest quota window. Null until the provider has reported one."""
    resets_at: Time | None
    """When a cooling account is back; for any other, when its fullest window resets."""
    reason: str
    model: str
    window: int | None
    """The largest input in tokens: as declared, or less where an overflow error showed that."""
    quota_windows: list[WindowView]
    declared_quota: bool
    """The relay counts its use itself, and `reset` clears that count."""
    pool_mates: list[str]
    """The other accounts, of any combo, that share such a count."""
    read_at: Time | None
    """When the provider last reported its quota."""
    reserve: float | None
    """The last share of its quota, which is kept back."""
    burn_per_hour: float | None
    """The share used per hour lately, of the window that runs out first. Null until there are enough readings."""
    runs_out_at: Time | None
    """When it reaches 100%, or its reserve, at that rate. Null if it lasts until its reset."""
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
    runs_out_at: Time | None
    """When its last account is spent. Null unless `outlook` is `runs_out`."""
    outlook: Outlook
    outlook_reason: str
    """Why it lasts, or why there is no forecast."""
    accounts: list[AccountView]


class StatusView(View):
    now: Time
    store: StoreView
    combos: list[ComboView]


class VerdictView(AccountVerdict, frozen=True, from_attributes=True):
    retry_at: Time | None  # type: ignore[assignment]


class SenderView(View):
    caller: str | None
    """A digest of the proxy key, or else of the user."""
    key_alias: str | None
    user: str | None
    team: str | None
    team_alias: str | None
    end_user: str | None = None


class EventView(Event, frozen=True, from_attributes=True, use_attribute_docstrings=True):
    """An event, with dates in place of its epoch seconds."""

    at: Time  # type: ignore[assignment]
    retry_at: Time | None  # type: ignore[assignment]
    resets_at: Time | None  # type: ignore[assignment]
    accounts: tuple[VerdictView, ...]


class Explanation(EventView, frozen=True):
    now: Time
    preferred: dict[str, str]
    """By combo, the account of a `use` order for this session."""
    handoffs: int
    """How many live handoffs it has."""
    related: list[EventView]
    """Its last move, side call and sub-agent's request, which are kept for as long as the decision."""


class Page(View):
    now: Time
    next: str | None
    """Pass this as `cursor` for more. Null on the last page."""


class EventPage(Page):
    events: list[EventView]
    complete_since: Time | None
    """Events before this time may be gone, as only the newest are kept."""


class HandoffView(Handoff):
    caller: str | None = None


class HandoffPage(Page):
    handoffs: list[HandoffView]


class SessionView(SenderView):
    session: str
    combo: str | None
    at: Time | None = None
    """Of its last request. Null for a session of which only an order is left."""
    account: str | None
    model: str | None = None
    actions: list[Action] = []
    preferred: str | None
    """The account of a `use` order for this session."""


class SessionPage(Page):
    sessions: list[SessionView]


class WaitingFor(View):
    account: str
    label: str
    back_at: Time


class OwnSession(View):
    now: Time
    at: Time
    """Of its last request."""
    session: str
    combo: str | None
    account: str | None
    """Null if that request reached no account."""
    label: str | None
    model: str | None
    window: int | None
    used: float | None
    resets_at: Time | None
    actions: list[Action]
    tokens_before: int | None
    tokens_after: int | None
    waiting_for: WaitingFor | None
    """Of the better accounts that were out, the one that is back first."""


class StandingOrder(View):
    order: Literal["use", "disable", "mode"]
    combo: str | None = None
    account: str | None = None
    session: str | None = None
    mode: Mode | None = None
    orphaned: bool = False
    """Its account or combo no longer exists."""


class OrderList(View):
    now: Time
    orders: list[StandingOrder]


class PointView(View):
    at: Time
    used: float
    """Of the fullest window."""
    windows: dict[str, float]
    """The share used of each window, by its label."""
    resets: dict[str, Time]


class HistoryView(View):
    now: Time
    account: str
    points: list[PointView]
    """Oldest first."""


class Done(View):
    message: str


class Forgotten(Done):
    deleted: int
    """Keys and entries."""
