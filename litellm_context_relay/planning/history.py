"""Each account's quota readings of the last week, the older ones thinned."""

from collections.abc import Callable
from functools import lru_cache

from pydantic import BaseModel

from litellm_context_relay.accounts.health import RATE_LIMIT_SPAN, reset_time
from litellm_context_relay.accounts.state import AccountState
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

    @property
    def used(self) -> float:
        return max(self.windows.values(), default=0)


def quota_windows(state: AccountState, now: float) -> list[QuotaWindow]:
    """The reported and the declared windows that hold now, without those that are only rate limits."""
    reading, horizon = state.reading, now + RATE_LIMIT_SPAN
    reported = [window for window in reading.windows if reset_time(window, reading.at) > horizon] if reading else []
    return reported + [window for window in state.counted if (window.resets_at or 0) > horizon]


def current_point(state: AccountState, now: float) -> Point | None:
    """None if nothing is known of the account's quota."""
    shares = {window_name(window): round(window.used, 6) for window in quota_windows(state, now)}
    if not shares:
        return None
    return Point(at=state.reading.at if state.reading and not state.counted else now, windows=shares)


def with_current(stored: list[Point], state: AccountState, now: float) -> list[Point]:
    """The stored points, and the newest reading if it has not been stored yet."""
    point = current_point(state, now)
    return [*stored, point] if point and (not stored or point.at > stored[-1].at) else stored


def window_name(window: QuotaWindow) -> str:
    """Two declared quotas may differ in nothing but their length."""
    return f"{window.name} {window.length:.0f}s" if window.length else window.name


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
