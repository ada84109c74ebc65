"""What an account's records mean at a given time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.accounts.cooldowns import pause_between_tries
from litellm_context_relay.accounts.state import AccountState, Cooldown
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.records import Fault, QuotaWindow

RATE_LIMIT_SPAN = 90
"""A window that resets within this many seconds is a rate limit, not a quota."""
OVER_BUDGET = "over its budget in LiteLLM"
_UNDATED_LIFE = 300
"""How long a reading is believed when it says nothing of its reset."""
_LAST_RESORTS = {Fault.SERVER: "recent server error", Fault.UNEXPLAINED: "refuses requests that other accounts serve"}

Status = Literal["ready", "warning", "draining", "cooling_down", "missing_credentials", "disabled"]


@dataclass(frozen=True, slots=True)
class Outage:
    """A time during which an account serves nothing."""

    fault: Fault
    until: float
    since: float | None
    """When the provider last said so. None for a declared quota, which cannot come back early."""
    next_try: float | None = None
    """Where `until` is only our guess: from when a request that has no other account may try this one."""
    cause: str = ""
    """What to say in place of the fault."""


@dataclass(frozen=True, slots=True)
class Health:
    """How an account stands at one moment, for one caller."""

    used: float | None = None
    """The share used of the fullest window that is no rate limit."""
    resets_at: float | None = None
    outage: Outage | None = None
    last_resort: str | None = None
    """Why it serves only when no other account can."""
    last_resort_until: float | None = None
    usable: float = 1
    """The share of its quota that the caller may use: all of it, less any reserve."""
    reserved_until: float | None = None
    """Only its reserve is left until then."""
    minute_used: float = 0
    """The share used of its fullest rate limit."""

    @property
    def fill(self) -> float:
        """The share used of what the caller may use. Thresholds are compared with this."""
        return round((self.used or 0) / self.usable, 9) if self.usable else 1


@dataclass(frozen=True, slots=True)
class _Live:
    """A quota window that has not reset yet."""

    window: QuotaWindow
    ends: float
    read_at: float | None
    """None for a declared quota."""


_UNKNOWN = Health()


def health(account: Account, state: AccountState, now: float, sender_ids: frozenset[str] = frozenset()) -> Health:
    """`sender_ids` are the names by which the account's reserve may be open to the caller."""
    reserve, cooldown, over_budget = account.settings.reserve, state.cooldown, account.over_budget_until
    if state.reading is None and cooldown is None and not (state.counted or reserve or over_budget):
        return _UNKNOWN
    usable = round(1 - reserve.share, 9) if reserve and reserve.exempt.isdisjoint(sender_ids) else 1
    live = _live_windows(state, now)
    minutes = [each for each in live if each.ends - now <= RATE_LIMIT_SPAN]
    fullest = max((each.window for each in live if each not in minutes), key=lambda window: window.used, default=None)
    reserved = (each.ends for each in live if usable < 1 and each.window.used >= usable and _is_quota(each, now))
    overage = state.reading is not None and state.reading.credits and account.settings.paid_overage
    full = [each for each in live if each.window.used >= 1 and not (overage and each.read_at is not None)]

    outages = list(_outages(full, cooldown, now))
    outages += [Outage(Fault.SPENT, over_budget, None, cause=OVER_BUDGET)] if over_budget else []

    last_resort, last_resort_until = None, None
    if cooldown and cooldown.fault in _LAST_RESORTS and cooldown.until > now:
        last_resort, last_resort_until = _LAST_RESORTS[cooldown.fault], cooldown.until
    elif ends := [each.ends for each in full if each in minutes and not _has_waited(each, cooldown)]:
        last_resort, last_resort_until = "this minute's allowance is used up", max(ends)

    return Health(
        used=fullest.used if fullest else None,
        resets_at=fullest.resets_at if fullest else None,
        outage=_longest(outages),
        last_resort=last_resort,
        last_resort_until=last_resort_until,
        usable=usable,
        reserved_until=max(reserved, default=None),
        minute_used=max((each.window.used for each in minutes if not _is_quota(each, now)), default=0),
    )


def status(account_health: Health, settings: ComboSettings, *, disabled: bool, signed_in: bool) -> Status:
    """The state that operators see."""
    if disabled:
        return "disabled"
    if not signed_in:
        return "missing_credentials"
    if account_health.outage:
        return "cooling_down"
    if account_health.fill >= settings.rotate_threshold:
        return "draining"
    return "warning" if account_health.fill >= settings.handoff_threshold else "ready"


def reset_time(window: QuotaWindow, read_at: float) -> float:
    """When a reading stops counting: at the stated reset, else at our guess of it."""
    return window.resets_at or read_at + (window.length or _UNDATED_LIFE)


def is_long(window: QuotaWindow, now: float) -> bool:
    """Whether a window that has just been read is a quota, as opposed to a rate limit."""
    return max(reset_time(window, now) - now, window.length or 0) > RATE_LIMIT_SPAN


def _live_windows(state: AccountState, now: float) -> list[_Live]:
    windows = [_Live(window, window.resets_at or now, None) for window in state.counted]
    if reading := state.reading:
        windows += [_Live(window, reset_time(window, reading.at), reading.at) for window in reading.windows]
    return [each for each in windows if each.ends > now]


def _is_quota(live: _Live, now: float) -> bool:
    """False for a provider's rate limit. A quota stays one to its very end, so that its reserve holds."""
    return live.read_at is None or is_long(live.window, now)


def _has_waited(live: _Live, cooldown: Cooldown | None) -> bool:
    """A 429's own wait is nearer the truth than the time to a full refill in its headers."""
    return bool(cooldown and cooldown.fault is Fault.RATE_LIMIT and (live.read_at or 0) <= cooldown.at)


def _outages(full: list[_Live], cooldown: Cooldown | None, now: float) -> Iterator[Outage]:
    for live in full:
        is_minute = live.ends - now <= RATE_LIMIT_SPAN
        if live.read_at is None:
            yield Outage(Fault.RATE_LIMIT if is_minute else Fault.SPENT, live.ends, None)
        elif not (is_minute or _has_waited(live, cooldown)):
            next_try = None if live.window.resets_at else live.read_at + pause_between_tries(0)
            yield Outage(Fault.SPENT, live.ends, live.read_at, next_try)
    if cooldown and cooldown.fault and cooldown.fault not in _LAST_RESORTS and cooldown.until > now:
        next_try = cooldown.at + pause_between_tries(cooldown.tries) if cooldown.guessed else None
        yield Outage(cooldown.fault, cooldown.until, cooldown.at, next_try)


def _longest(outages: list[Outage]) -> Outage | None:
    """The outage that ends last. No try is made before every stated one is over."""
    if len(outages) < 2:
        return outages[0] if outages else None
    last = max(outages, key=lambda outage: outage.until)
    next_try = max(outage.next_try or outage.until for outage in outages)
    return replace(last, next_try=next_try if next_try < last.until else None)
