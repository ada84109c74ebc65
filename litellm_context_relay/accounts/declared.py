"""The counters of declared quotas. A call is claimed by its estimate before it is made, and corrected afterwards."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.store import TAG
from litellm_context_relay.config.account import DeclaredQuota
from litellm_context_relay.config.values import NANO
from litellm_context_relay.core.records import QuotaWindow
from litellm_context_relay.events.event import CallUsage
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.keys import Keys

Windows = tuple[QuotaWindow, ...]
"""One for each of a route's declared quotas."""


@dataclass(frozen=True, slots=True)
class Use:
    """What calls take of a quota, in each unit that one can be declared in."""

    requests: int = 0
    tokens: int = 0
    nanodollars: int = 0

    @classmethod
    def estimate(cls, route: Route, tokens: int, calls: int = 1) -> "Use":
        """What calls that read so many tokens in all are claimed by. It assumes no prompt cache."""
        cost = route.account.prices.cost(tokens // calls) * calls if route.declared and calls else 0
        return cls(calls, tokens, round(cost * NANO))

    @classmethod
    def taken_by(cls, call: CallUsage) -> "Use":
        return cls(1, call.input_tokens + call.output_tokens, call.nanodollars)

    def __sub__(self, other: "Use") -> "Use":
        return Use(self.requests - other.requests, self.tokens - other.tokens, self.nanodollars - other.nanodollars)

    def of(self, quota: DeclaredQuota) -> int:
        return {"requests": self.requests, "tokens": self.tokens, "dollars": self.nanodollars}[quota.unit]


NO_USE = Use()


class Counters:
    """The Redis commands on those counters."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys

    def read(self, batch: Batch, route: Route, now: float) -> Callable[[], Windows]:
        reads = [(batch.add("GET", key), batch.add("PTTL", key)) for key in self._keys_of(route, now)]
        return lambda: tuple(
            _window(quota, int(used.value) if used.value and used.value.isdecimal() else 0, left.value, now)
            for quota, (used, left) in zip(route.declared, reads, strict=True)
        )

    def claim(
        self, batch: Batch, route: Route, use: Use, usable: float, now: float
    ) -> Callable[[], tuple[bool, Windows] | None]:
        """Counts `use` unless the share `usable` is used up. The result says whether it did, if Redis answered."""
        amounts = [(use.of(q), _life_ms(q, now), math.ceil(round(q.limit * usable, 6))) for q in route.declared]
        reply = batch.script(__package__, "claim", self._keys_of(route, now), [n for row in amounts for n in row])

        def result() -> tuple[bool, Windows] | None:
            if not reply.answered:
                return None
            rows = zip(route.declared, reply.value[1::2], reply.value[2::2], strict=True)
            return bool(reply.value[0]), tuple(_window(quota, used, left, now) for quota, used, left in rows)

        return result

    def add(self, batch: Batch, route: Route, use: Use, now: float) -> None:
        for quota, key in zip(route.declared, self._keys_of(route, now), strict=True):
            if amount := use.of(quota):
                batch.script(__package__, "count", [key], [amount, _life_ms(quota, now)])

    def clear(self, batch: Batch, route: Route, now: float) -> None:
        for key in self._keys_of(route, now):
            batch.add("DEL", key)

    def _keys_of(self, route: Route, now: float) -> list[str]:
        def key(quota: DeclaredQuota) -> str:
            owner = ("pool", quota.pool) if quota.pool else ("account", route.account.id)
            # Each period of the calendar has its own counter, so no worker's clock can carry use over a reset.
            end = [f"{quota.resets.after(now):.0f}"] if quota.resets else []
            return self._keys.key("count", *owner, quota.unit, f"{quota.window:.0f}", *end, tag=TAG)

        return list(map(key, route.declared))


def with_use(route: Route, before: Windows, use: Use, now: float) -> Windows:
    """The windows as they will be read once Redis has counted `use`."""
    windows = []
    for at, quota in enumerate(route.declared):
        left = (before[at].resets_at or 0) - now if at < len(before) else 0
        used = round(before[at].used * quota.limit) if left > 0 else 0
        windows.append(_window(quota, max(used + use.of(quota), 0), left * 1000 if left > 0 else None, now))
    return tuple(windows)


def next_reset(route: Route, now: float) -> float | None:
    """The first time at which one of its declared quotas resets by the calendar."""
    return min((quota.resets.after(now) for quota in route.declared if quota.resets), default=None)


def _life_ms(quota: DeclaredQuota, now: float) -> int:
    """Of a counter that starts now."""
    return math.ceil((quota.resets.after(now) - now if quota.resets else quota.window) * 1000)


def _window(quota: DeclaredQuota, used: int, left_ms: float | None, now: float) -> QuotaWindow:
    left = left_ms / 1000 if left_ms is not None and left_ms >= 0 else quota.window
    ends = quota.resets.after(now) if quota.resets else now + left
    return QuotaWindow(f"declared {quota.unit}", used / quota.limit, ends, quota.window)
