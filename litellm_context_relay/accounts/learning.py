"""What one reply or failure teaches about an account. Each function gives only the records that are new."""

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.cooldowns import cooldown_after
from litellm_context_relay.accounts.health import is_long
from litellm_context_relay.accounts.state import MEMORY, AccountState, Cooldown, Limits, Reading
from litellm_context_relay.core.records import Failure, Fault, Quota, QuotaWindow

_SAME_RESET = 5
"""Seconds. Many providers give the time left, from which the same reset comes out a little different each time."""


def from_success(before: AccountState, route: Route, started: float, quota: Quota | None, now: float) -> AccountState:
    """A success ends any cooldown."""
    if quota is None and (last := before.reading) and last.at < started and any(w.used >= 1 for w in last.windows):
        quota = Quota(())  # it has served, so it is not full any more
    return AccountState(reading(before, route, started, quota, now), Cooldown(started=started, at=now))


def from_failure(
    before: AccountState, route: Route, started: float, failure: Failure, quota: Quota | None, now: float
) -> AccountState:
    return AccountState(
        reading(before, route, started, quota, now),
        cooldown_after(failure, quota, before.cooldown, route, started, now),
        _stated_limits(failure, limits(before, started)),
    )


def from_reset(now: float) -> AccountState:
    """Empty records take the place of the old, so that a reply still in flight cannot bring them back."""
    return AccountState(Reading(started=now, at=now), Cooldown(started=now, at=now), Limits(started=now))


def reading(before: AccountState, route: Route, started: float, quota: Quota | None, now: float) -> Reading | None:
    if quota is None:
        return None
    last, windows = before.reading, quota.windows
    quota_at = now if any(is_long(window, now) for window in windows) else 0
    if windows and not quota_at and last and now - last.quota_at < MEMORY:
        # Per-minute headers say nothing of the quota that a poll has found.
        names = {window.name for window in windows}
        windows += tuple(w for w in last.windows if is_long(w, now) and w.used < 1 and w.name not in names)
        quota_at = last.quota_at
    return Reading(
        started=started,
        at=now,
        windows=windows,
        credits=quota.credits,
        quota_at=quota_at,
        fingerprint=route.fingerprint,
    )


def limits(before: AccountState, started: float, **changes: object) -> Limits:
    """The account's limits, as changed by the request that began at `started`."""
    return (before.limits or Limits(started=started)).model_copy(update={"started": started, **changes})


def is_news(before: AccountState, new: AccountState) -> bool:
    """Whether the new records say anything that the old ones do not, apart from being later."""
    old, last = before.reading, new.reading
    if new.limits or (new.cooldown and (new.cooldown.fault or (before.cooldown and before.cooldown.fault))):
        return True
    if last is None or old is None:
        return last is not None
    same_shape = old.credits == last.credits and len(old.windows) == len(last.windows)
    return not (same_shape and all(map(_is_same, old.windows, last.windows)))


def _is_same(old: QuotaWindow, new: QuotaWindow) -> bool:
    same_reset = abs((old.resets_at or 0) - (new.resets_at or 0)) <= _SAME_RESET
    return same_reset and (old.name, old.used) == (new.name, new.used)


def _stated_limits(failure: Failure, known: Limits) -> Limits | None:
    """`known` with what the failure states for all requests, or None if it states nothing."""
    if failure.limit is None or failure.fault not in (Fault.OVERFLOW, Fault.OUTPUT_LIMIT):
        return None
    if failure.fault is Fault.OVERFLOW:
        return known.model_copy(update={"window": failure.limit})
    changes = {"window": failure.limit, "shared": True} if failure.shared_window else {"max_output": failure.limit}
    return known.model_copy(update=changes)
