"""Asks an account for its usage when its replies have not told us lately."""

from collections.abc import Awaitable, Callable

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.store import AccountStore
from litellm_context_relay.accounts.tracker import AccountTracker
from litellm_context_relay.core.background import Background
from litellm_context_relay.core.records import Quota
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient

_FRESH_FOR = 60
_LONGEST_BACKOFF = 3600


class UsagePoll:
    def __init__(
        self,
        redis: RedisClient,
        store: AccountStore,
        ledger: AccountTracker,
        background: Background,
        clock: Callable[[], float],
    ) -> None:
        self._redis, self._store, self._ledger, self._background, self._clock = redis, store, ledger, background, clock
        self._failures: dict[str, int] = {}

    def consider(self, route: Route, fetch: Callable[[], Awaitable[Quota | None]]) -> None:
        reading = self._ledger.state(route).reading
        if reading is None or self._clock() - reading.at > _FRESH_FOR:
            self._background.start(("poll", route.name), lambda: self._poll(route, fetch))

    async def _poll(self, route: Route, fetch: Callable[[], Awaitable[Quota | None]]) -> None:
        batch, started = Batch(), self._clock()
        claim = self._store.claim(batch, "poll", route.name, _FRESH_FOR)
        await self._redis.send(batch)
        if not claim.value:
            return
        batch = Batch()
        if quota := await fetch():
            self._failures.pop(route.name, None)
            self._ledger.observed(batch, route, started, quota)
        else:
            failures = self._failures[route.name] = self._failures.get(route.name, 0) + 1
            self._store.extend_claim(batch, "poll", route.name, min(_FRESH_FOR * 2**failures, _LONGEST_BACKOFF))
        await self._redis.send(batch)
