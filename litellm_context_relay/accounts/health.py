"""What an account's state means at a given time, and what a failure costs it."""

from dataclasses import dataclass
from typing import Literal

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.accounts.state import AccountState, Cooldown
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.records import Failure, Fault, Quota, QuotaWindow

RATE_LIMIT_SPAN = 90
"""A window that resets within this many seconds is a rate limit, not a quota."""
_UNDATED_LIFE = 300
"""How long a reading is believed when it says nothing of its reset."""
_FIRST_AND_LONGEST = {
    Fault.SPENT: (300, 3600),
    Fault.AUTH: (300, 3600),
    Fault.RATE_LIMIT: (5, 60),
    Fault.SERVER: (5, 60),
}

Status = Literal["ready", "warning", "draining", "cooling_down", "missing_credentials", "disabled"]


@dataclass(frozen=True, slots=True)
class Outage:
    """A time during which an account serves nothing."""

    fault: Fault
    until: float
    since: float | None
    """When the provider last said so. None for a declared quota, which cannot come back early."""


@dataclass(frozen=True, slots=True)
class Health:
    """How an account stands at one moment."""

    used: float | None = None
    """Of the fullest window that is no rate limit."""
    resets_at: float | None = None
    outage: Outage | None = None
    last_resort_until: float | None = None
    """It had a server error, and is a last resort until then."""


_UNKNOWN = Health()


def health(account: Account, state: AccountState, now: float) -> Health:
    reading, cooldown = state.reading, state.cooldown
    if reading is None and cooldown is None and not state.counted:
        return _UNKNOWN
    windows: list[tuple[QuotaWindow, float, float | None]] = [(w, w.resets_at or now, None) for w in state.counted]
    if reading:
        windows += [(w, reset_time(w, reading.at), reading.at) for w in reading.windows]
    overage = reading is not None and reading.credits and account.settings.paid_overage
    used, resets_at, last_resort_until, outages = None, None, None, []
    for window, ends, since in windows:
        if ends <= now:
            continue
        short = ends - now <= RATE_LIMIT_SPAN
        if not short and (used is None or window.used > used):
            used, resets_at = window.used, window.resets_at
        if window.used >= 1 and not (overage and since is not None):
            outages.append(Outage(Fault.RATE_LIMIT if short else Fault.SPENT, ends, since))
    if cooldown and cooldown.fault is Fault.RATE_LIMIT and reading and reading.started <= cooldown.started:
        # The error's own wait is nearer the truth than a header's time to a full refill.
        outages = [outage for outage in outages if outage.since is None]
    if cooldown and cooldown.fault and cooldown.until > now:
        if cooldown.fault is Fault.SERVER:
            last_resort_until = cooldown.until
        else:
            outages.append(Outage(cooldown.fault, cooldown.until, cooldown.at))
    return Health(used, resets_at, max(outages, key=lambda o: o.until, default=None), last_resort_until)


def status(account_health: Health, settings: ComboSettings, *, disabled: bool, signed_in: bool) -> Status:
    if disabled:
        return "disabled"
    if not signed_in:
        return "missing_credentials"
    if account_health.outage:
        return "cooling_down"
    used = account_health.used or 0
    if used >= settings.rotate_threshold:
        return "draining"
    return "warning" if used >= settings.handoff_threshold else "ready"


def reset_time(window: QuotaWindow, read_at: float) -> float:
    return window.resets_at or read_at + (window.length or _UNDATED_LIFE)


def penalty(
    failure: Failure, quota: Quota | None, before: Cooldown | None, started: float, now: float
) -> Cooldown | None:
    """The cooldown that a failure earns, or None where the account is not at fault."""
    if failure.fault not in _FIRST_AND_LONGEST:
        return None
    first, longest = _FIRST_AND_LONGEST[failure.fault]
    strikes = 1
    if before and before.fault and _FIRST_AND_LONGEST.get(before.fault) == (first, longest):
        # Requests that were already in flight at the last failure share its strike.
        strikes = before.strikes + (started >= before.at)
    stated = failure.retry_at if failure.fault is not Fault.SERVER else None
    if stated is None and failure.fault is Fault.SPENT and quota:
        stated = max((w.resets_at for w in quota.windows if w.used >= 1 and w.resets_at), default=None)
    until = now + min(first * 2 ** min(strikes - 1, 10), longest) if stated is None else max(stated, now + 1)
    return Cooldown(started=started, at=now, fault=failure.fault, until=until, strikes=strikes)
