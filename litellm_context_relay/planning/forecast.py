"""When quota runs out if it goes on being used as in the last half hour."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from litellm_context_relay.accounts.health import RATE_LIMIT_SPAN
from litellm_context_relay.core.records import QuotaWindow
from litellm_context_relay.planning.history import Point, window_name

LOOKS_BACK = 2 * 3600
"""Older points are of no use to a forecast."""
_RECENT = 1800
_FEWEST_POINTS, _SHORTEST_SPAN = 3, 10
_RESET_DROP = 0.05
"""A smaller fall is rounding, a late reply or a rolling window, unless it halves the share."""

Outlook = Literal["runs_out", "lasts", "unknown", "out"]


@dataclass(frozen=True, slots=True)
class Forecast:
    """The outlook of one quota window."""

    left: float
    """The share that may still be used."""
    resets_at: float | None = None
    burn_per_hour: float | None = None
    """None until there are enough readings."""
    runs_out_at: float | None = None
    """None if it lasts until its reset, or has run out already."""


def first_to_run_out(windows: Iterable[Forecast]) -> Forecast | None:
    """The outlook of an account: that of the window which runs out first, else of its fullest."""
    return min(windows, key=lambda one: (one.left > 0, one.runs_out_at or math.inf, one.left), default=None)


def combo_forecast(
    usable: Mapping[str, Forecast | None], back_at: Mapping[str, float], now: float
) -> tuple[Outlook, str, float | None]:
    """The outlook of a combo, its reason, and any time at which the accounts that can serve are all spent.

    Providers report only shares, so the accounts are taken to be of one size. `back_at` is for those that are out.
    """
    known = {name: one for name, one in usable.items() if one}
    burn = sum(one.burn_per_hour or 0 for one in known.values())
    if not usable:
        return "out", "no account can serve", None
    if unread := [name for name in usable if name not in known]:
        return "unknown", f"no quota reading for {', '.join(unread[:3])}" + " and more" * (len(unread) > 3), None
    if past := [name for name, one in known.items() if one.left <= 0]:
        return "unknown", f"{past[0]} serves past its quota", None
    if all(one.burn_per_hour is None for one in known.values()):
        return "unknown", "too few recent readings to tell the rate of use", None
    if burn <= 0:
        return "lasts", "its use is not rising", None
    end = now + 3600 * sum(one.left for one in known.values()) / burn
    refills = {**back_at, **{name: one.resets_at for name, one in known.items() if one.resets_at}}
    if in_time := [name for name, at in refills.items() if at <= max(end, now + RATE_LIMIT_SPAN)]:
        return "lasts", f"{min(in_time, key=refills.__getitem__)} gets new quota before all is used", None
    return "runs_out", "", end


def forecast(window: QuotaWindow, points: Sequence[Point], limit: float, now: float) -> Forecast:
    """`points` are oldest first, and `limit` is the share at which the account stops."""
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
