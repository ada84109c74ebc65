"""How long we wait for Redis, counting only time in which the event loop was free to hear it."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic
from types import TracebackType
from typing import Self

REQUEST_SECONDS = 0.8
"""The time budget of one request."""

_TICK = 0.01
_LATE = 0.016
"""A tick that takes longer than this was held up by the loop, and counts as no more."""
_GRACE_TURNS = 5
"""Turns of the loop that a reply already in the socket needs to reach its caller."""


class TimeBudget:
    """The time that one request may spend on Redis. It bounds all sends inside its `with` blocks together."""

    def __init__(self, seconds: float = REQUEST_SECONDS) -> None:
        self.left = seconds
        self.degraded = False
        """One of its sends has failed."""

    def __enter__(self) -> Self:
        _entry.set(_Entry(self, _entry.get()))
        return self

    def __exit__(self, *_: object) -> None:
        entry = _entry.get()
        if entry is not None and entry.budget is self:
            entry.budget = None
            _entry.set(entry.outer)


@dataclass(slots=True)
class _Entry:
    """One `with` block. It is emptied on exit, which frees a task started inside from the request's budget."""

    budget: TimeBudget | None
    outer: "_Entry | None"


_entry: ContextVar[_Entry | None] = ContextVar("context_relay_time_budget", default=None)


@contextmanager
def side_by_side(count: int) -> Iterator[None]:
    """For one of `count` tasks that a request runs at once. Their waits overlap, so each is charged its share."""
    whole = current_budget()
    if whole is None:
        yield
        return
    own, before = TimeBudget(whole.left), whole.left
    try:
        with own:
            yield
    finally:
        whole.left -= before if own.left <= 0 else (before - own.left) / count
        whole.degraded |= own.degraded


def current_budget() -> TimeBudget | None:
    entry = _entry.get()
    return entry.budget if entry else None


class Deadline:
    """`asyncio.timeout` for one send. It advances in short ticks, so a blocked or saturated loop uses little of it."""

    __slots__ = ("_grace", "_limit", "_since", "_timeout", "_timer", "counted", "idle")
    _timer: asyncio.TimerHandle

    def __init__(self, seconds: float) -> None:
        self._limit = seconds
        self._grace = _GRACE_TURNS
        self._since = 0.0
        self._timeout = asyncio.timeout(None)
        self.counted = 0.0  # late ticks count a little, or a busy loop would never notice a frozen Redis
        self.idle = 0.0  # punctual ticks only: the delay that was surely Redis's doing

    async def __aenter__(self) -> None:
        await self._timeout.__aenter__()
        self._since = monotonic()
        self._timer = asyncio.get_running_loop().call_later(_TICK, self._tick)

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._timer.cancel()
        self._count()
        try:
            await self._timeout.__aexit__(kind, error, traceback)
        except TimeoutError:
            raise TimeoutError(f"no reply in {self._limit:.1f} s") from None

    def _count(self) -> None:
        now = monotonic()
        elapsed, self._since = now - self._since, now
        self.counted += min(elapsed, _LATE)
        if elapsed <= _LATE:
            self.idle += elapsed

    def _tick(self) -> None:
        loop = asyncio.get_running_loop()
        self._count()
        if self.counted < self._limit:
            self._timer = loop.call_later(_TICK, self._tick)
        elif self._grace:
            self._grace -= 1
            self._timer = loop.call_later(0.001, self._tick)
        else:
            self._timeout.reschedule(0)
