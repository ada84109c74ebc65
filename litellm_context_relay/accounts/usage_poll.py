"""Asks an account for its usage when its replies have not told us lately."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from cachetools import LRUCache

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.store import AccountStore
from litellm_context_relay.accounts.tracker import AccountTracker
from litellm_context_relay.core.background import Background
from litellm_context_relay.core.records import Quota
from litellm_context_relay.store.client import RedisClient

_FRESH_FOR = 60
_LONGEST_BACKOFF = 3600

Fetch = Callable[[], Awaitable[Quota | None]]
"""Asks one account for its usage."""


@dataclass
class UsagePoll:
    """Polls an account at most once a minute for all workers, and less often while that fails."""

    _redis: RedisClient
    _store: AccountStore
    _tracker: AccountTracker
    _background: Background
    _clock: Callable[[], float]
    _failures: LRUCache[str, int] = field(default_factory=lambda: LRUCache(10_000))
    _considered_at: LRUCache[str, float] = field(default_factory=lambda: LRUCache(10_000))

    def consider(self, route: Route, source_of: Callable[[Route], Fetch | None]) -> None:
        """Starts a poll in the background, unless the account's quota was read or asked for within a minute."""
        reading, now = self._tracker.state(route).reading, self._clock()
        if now - max(reading.quota_at if reading else 0, self._considered_at.get(route.name, 0)) > _FRESH_FOR:
            self._considered_at[route.name] = now
            if fetch := source_of(route):
                self._background.start(("poll", route.name), lambda: self._poll(route, fetch))

    async def _poll(self, route: Route, fetch: Fetch) -> None:
        send, name = self._redis.send_one, route.name
        if not (await send(self._store.claim, "poll", name, _FRESH_FOR)).value:
            return
        if quota := await fetch():
            self._failures.pop(name, None)
            # Dated by its end, or on a busy account it would always lose to some turn's per-minute headers.
            await send(self._tracker.observed, route, self._clock(), quota)
        else:
            failures = self._failures[name] = self._failures.get(name, 0) + 1
            await send(self._store.extend_claim, "poll", name, min(_FRESH_FOR * 2**failures, _LONGEST_BACKOFF))
