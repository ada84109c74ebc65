"""How long we wait for Redis, counting only time in which the event loop was free to hear it."""

import asyncio
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic
from typing import Any, Self, TypeVar

REQUEST_SECONDS = 0.8

_TICK = 0.01
_LATE = 0.016
"""A tick that takes longer than this was held up by the loop, and counts as no more."""
_LAST_LOOKS = 3
"""Turns of the loop that a reply already in the socket needs to reach its future."""

T = TypeVar("T")


class TimeBudget:
    """The time that one request may spend on Redis, over all of its sends. It can be entered many times."""

    def __init__(self, seconds: float) -> None:
        self.left = seconds
        self.degraded = False

    def __enter__(self) -> Self:
        _entry.set(_Entry(self, _entry.get()))
        return self

    def __exit__(self, *_: object) -> None:
        entry = _entry.get()
        if entry is not None and entry.time_budget is self:
            entry.time_budget = None
            _entry.set(entry.outer)


@dataclass(slots=True)
class _Entry:
    """One `with` block. It is emptied on exit, so that a task started inside outlives the request's limit."""

    time_budget: TimeBudget | None
    outer: "_Entry | None"


_entry: ContextVar[_Entry | None] = ContextVar("context_relay_patience", default=None)


def time_budget(seconds: float = REQUEST_SECONDS) -> TimeBudget:
    """`with patience() as p:` bounds all sends inside; `p.degraded` says that one of them failed."""
    return TimeBudget(seconds)


def current_budget() -> TimeBudget | None:
    entry = _entry.get()
    return entry.time_budget if entry else None


class Deadline:
    """The limit of one send. It advances in short ticks, so a blocked or saturated loop uses little of it."""

    __slots__ = ("_limit", "_looks", "_since", "_timer", "counted", "idle")
    _timer: asyncio.TimerHandle

    def __init__(self, seconds: float) -> None:
        self._limit = seconds
        self._looks = _LAST_LOOKS
        self._since = 0.0
        self.counted = 0.0  # late ticks count a little, or a busy loop would never notice a frozen Redis
        self.idle = 0.0  # punctual ticks only: the delay that was surely Redis's doing

    async def wait(self, future: asyncio.Future[T]) -> T:
        """The result of `future`, which is failed with TimeoutError when time runs out."""
        self._since = monotonic()
        self._timer = future.get_loop().call_later(_TICK, self._tick, future)
        try:
            return await future
        finally:
            self._timer.cancel()
            self._count()

    def _count(self) -> None:
        now = monotonic()
        elapsed, self._since = now - self._since, now
        self.counted += min(elapsed, _LATE)
        if elapsed <= _LATE:
            self.idle += elapsed

    def _tick(self, future: asyncio.Future[Any]) -> None:
        if future.done():
            return
        self._count()
        if self.counted < self._limit:
            self._timer = future.get_loop().call_later(_TICK, self._tick, future)
        elif self._looks:
            self._looks -= 1
            self._timer = future.get_loop().call_later(0.001, self._tick, future)
        else:
            future.set_exception(TimeoutError(f"no reply in {self._limit:.1f} s"))
