"""A cache whose size follows the conversations that are going on, not all that there have been."""

from collections.abc import Callable, Hashable
from time import monotonic
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

IDLE_SECONDS = 240.0


class IdleCache(Generic[K, V]):
    """Two generations: what is used moves to the young one, and the old one is dropped whole.

    That needs no lock and no bookkeeping per entry, which makes a look-up in `cachetools.TTLCache` some 15 times
    slower. One is made for every text of every history.
    An entry stays at least until `capacity` others have been used after it or IDLE_SECONDS pass, whichever is first.
    """

    def __init__(self, capacity: int, clock: Callable[[], float] = monotonic) -> None:
        self._capacity, self._clock = capacity, clock
        self._young: dict[K, V] = {}
        self._old: dict[K, V] = {}
        self._turned_at = clock()

    def get(self, key: K) -> V | None:
        value = self._young.get(key)
        if value is None and (value := self._old.pop(key, None)) is not None:
            self.put(key, value)
        return value

    def put(self, key: K, value: V) -> None:
        now = self._clock()
        if len(self._young) >= self._capacity or now - self._turned_at >= IDLE_SECONDS:
            self._old, self._young, self._turned_at = self._young, {}, now
        self._young[key] = value
