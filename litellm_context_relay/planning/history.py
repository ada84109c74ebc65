"""Each account's quota readings of the last week, the older ones thinned."""

import re
from collections.abc import Callable
from functools import lru_cache

from pydantic import BaseModel

from litellm_context_relay.accounts.health import is_long, reset_time
from litellm_context_relay.accounts.state import AccountState
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.records import QuotaWindow
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.codec import decode, encode
from litellm_context_relay.store.keys import Keys

KEPT_FOR = 7 * 24 * 3600
_TIERS = {2: 30, 60: 120, 900: 672}
"""The last reading of each span of so many seconds is kept, for so many spans."""


class Point(BaseModel, frozen=True):
    """An account's use at one time."""

    at: float
    windows: dict[str, float]
    """The share used, by the name of the quota window."""
    resets: dict[str, int] = {}
    """When each window's reading stops counting."""

    @property
    def used(self) -> float:
        return max(self.windows.values(), default=0)


def live_windows(state: AccountState, now: float) -> dict[QuotaWindow, bool]:
    """The reported and the declared windows that have not reset. Each is True for a quota, False for a rate limit."""
    read = [(window, state.reading.at) for window in state.reading.windows] if state.reading else []
    read += [(window, now) for window in state.counted]
    return {window: is_long(window, at) for window, at in read if reset_time(window, at) > now}


def quota_windows(state: AccountState, now: float) -> list[QuotaWindow]:
    """A quota stays one up to its reset, though routing takes its last 90 seconds for a rate limit."""
    return [window for window, is_quota in live_windows(state, now).items() if is_quota]


def current_point(state: AccountState, now: float) -> Point | None:
    """None if nothing is known of the account's quota."""
    windows, read_at = quota_windows(state, now), state.reading.at if state.reading else now
    shares = {window_name(window): round(window.used, 6) for window in windows}
    # A declared quota that is unused has not begun its window.
    resets = {window_name(w): round(reset_time(w, read_at)) for w in windows if w.used or w not in state.counted}
    return Point(at=now if state.counted else read_at, windows=shares, resets=resets) if shares else None


def with_current(stored: list[Point], state: AccountState, now: float) -> list[Point]:
    """The stored points, and the newest reading if it has not been stored yet."""
    point = current_point(state, now)
    return [*stored, point] if point and (not stored or point.at > stored[-1].at) else stored


def window_name(window: QuotaWindow) -> str:
    """Two declared quotas may differ in nothing but their length."""
    return f"{window.name} {window.length:.0f}s" if window.length else window.name


def window_label(name: str) -> str:
    """A `window_name` for people: `primary 18000s` is `5h (primary)`."""
    found = re.fullmatch(r"(.*) (\d+)s", name)
    length = describe(int(found[2])) if found else name
    return f"{length} ({found[1]})" if found and found[1] != length else length


class HistoryStore:
    """One sorted set for each account and tier. Thinning is part of each write, so no set can grow."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys

    def add(self, batch: Batch, account: str, point: Point) -> None:
        tiers = [number for tier in _TIERS.items() for number in tier]
        batch.script(__package__, "point_add", self._tier_keys(account), [encode(point), point.at, KEPT_FOR, *tiers])

    def read(self, batch: Batch, account: str, since: float) -> Callable[[], list[Point]]:
        """The points from `since` on, oldest first. Empty if Redis did not answer."""
        tiers = [batch.add("ZRANGEBYSCORE", key, since, "+inf") for key in self._tier_keys(account)]

        def points() -> list[Point]:
            stored = {raw for tier in tiers for raw in tier.value or ()}
            return sorted(filter(None, map(_point, stored)), key=lambda point: point.at)

        return points

    def _tier_keys(self, account: str) -> list[str]:
        return [self._keys.key("history", str(span), tag=account) for span in _TIERS]


@lru_cache(maxsize=4096)  # every forecast reads nearly the same points again
def _point(raw: str) -> Point | None:
    return decode(Point, raw)
