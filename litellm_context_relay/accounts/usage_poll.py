"""Asks an account for its usage when its replies have not told us lately."""

from collections.abc import Awaitable, Callable

from cachetools import LRUCache

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.store import AccountStore
from litellm_context_relay.accounts.tracker import AccountTracker
from litellm_context_relay.core.background import Background
from litellm_context_relay.core.records import Quota
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient

_FRESH_FOR = 60
_LONGEST_BACKOFF = 3600

Fetch = Callable[[], Awaitable[Quota | None]]
"""Asks one account for its usage."""


class UsagePoll:
    """Polls an account at most once a minute for all workers, and less often while that fails."""

    def __init__(
        self,
        redis: RedisClient,
        store: AccountStore,
        tracker: AccountTracker,
        background: Background,
        clock: Callable[[], float],
    ) -> None:
        self._redis, self._store, self._tracker = redis, store, tracker
        self._background, self._clock = background, clock
        self._failures: LRUCache[str, int] = LRUCache(10_000)
        self._considered_at: LRUCache[str, float] = LRUCache(10_000)

    def consider(self, route: Route, source_of: Callable[[Route], Fetch | None]) -> None:
        """Starts a poll in the background, unless the account's quota was read or asked for within a minute."""
        reading, now = self._tracker.state(route).reading, self._clock()
        if now - max(reading.quota_at if reading else 0, self._considered_at.get(route.name, 0)) > _FRESH_FOR:
            self._considered_at[route.name] = now
            if fetch := source_of(route):
                self._background.start(("poll", route.name), lambda: self._poll(route, fetch))

    async def _poll(self, route: Route, fetch: Fetch) -> None:
        batch = Batch()
        claim = self._store.claim(batch, "poll", route.name, _FRESH_FOR)
        await self._redis.send(batch)
        if not claim.value:
            return
        batch = Batch()
        if quota := await fetch():
            self._failures.pop(route.name, None)
            # Dated by its end, or on a busy account it would always lose to some turn's per-minute headers.
            self._tracker.observed(batch, route, self._clock(), quota)
        else:
            failures = self._failures[route.name] = self._failures.get(route.name, 0) + 1
            self._store.extend_claim(batch, "poll", route.name, min(_FRESH_FOR * 2**failures, _LONGEST_BACKOFF))
        await self._redis.send(batch)
