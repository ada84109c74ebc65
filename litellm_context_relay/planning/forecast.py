"""When quota runs out if it goes on being used as in the last half hour."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from litellm_context_relay.core.records import QuotaWindow
from litellm_context_relay.planning.history import Point, window_name

LOOKS_BACK = 2 * 3600
"""Older points are of no use to a forecast."""
_RECENT = 1800
_FEWEST_POINTS, _SHORTEST_SPAN = 3, 10
_RESET_DROP = 0.05
"""A smaller fall is rounding, a late reply or a rolling window, unless it halves the share."""


@dataclass(frozen=True, slots=True)
class Forecast:
    """The outlook of one account: of the window that runs out first, else of its fullest."""

    left: float
    """The share that may still be used."""
    resets_at: float | None = None
    burn_per_hour: float | None = None
    """None until there are enough readings."""
    runs_out_at: float | None = None
    """None if it lasts until its reset, or has run out already."""


def forecast(windows: Sequence[QuotaWindow], points: Sequence[Point], limit: float, now: float) -> Forecast | None:
    """None without a window. `points` are oldest first, and `limit` is the share at which the account stops."""
    outlooks = [_window_forecast(window, points, limit, now) for window in windows]
    return min(outlooks, key=lambda one: (one.left > 0, one.runs_out_at or math.inf, one.left), default=None)


def combo_runs_out_at(usable: Sequence[Forecast | None], back_at: Sequence[float], now: float) -> float | None:
    """When the accounts that can serve are all spent. None if one is unknown, or any quota comes back before that.

    Providers report only shares, so the accounts are taken to be of one size. `back_at` is for those that are out.
    """
    known = [one for one in usable if one and one.left > 0]  # one that serves past its limit does so for money
    burn = sum(one.burn_per_hour or 0 for one in known)
    if len(known) < len(usable) or burn <= 0:
        return None
    end = now + 3600 * sum(one.left for one in known) / burn
    refills = [*back_at, *(one.resets_at for one in known if one.resets_at)]
    return None if any(refill <= end for refill in refills) else end


def _window_forecast(window: QuotaWindow, points: Sequence[Point], limit: float, now: float) -> Forecast:
    name, left = window_name(window), max(limit - window.used, 0)
    burn = _burn_per_hour([(point.at, point.windows[name]) for point in points if name in point.windows], now)
    end = now + 3600 * left / burn if burn and left else None
    lasts = end is not None and window.resets_at is not None and window.resets_at <= end
    return Forecast(left, window.resets_at, burn, None if lasts else end)


def _burn_per_hour(readings: Sequence[tuple[float, float]], now: float) -> float | None:
    """The rise since the first recent reading, over the time up to now, so that a pause slows it."""
    falls = enumerate(pairwise(used for _, used in readings), 1)
    last_reset = max((at for at, (old, new) in falls if new < old - _RESET_DROP or new < old / 2), default=0)
    readings = readings[last_reset:]
    recent = [reading for reading in readings if reading[0] >= now - _RECENT]
    series = recent if _is_enough(recent) else readings
    if not _is_enough(series):
        return None
    (start, first), (end, last) = series[0], series[-1]
    return 3600 * max(last - first, 0) / (max(now, end) - start) if recent else 0


def _is_enough(readings: Sequence[tuple[float, float]]) -> bool:
    return len(readings) >= _FEWEST_POINTS and readings[-1][0] - readings[0][0] >= _SHORTEST_SPAN
