"""Writes that nothing waits on. A worker gathers them for a moment, and sends them in one round trip."""

import asyncio
from contextlib import suppress

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient

GATHER_SECONDS = 0.25


class Outbox:
    """Commands that are added to `batch()` reach Redis within GATHER_SECONDS, unless it is down."""

    def __init__(self, redis: RedisClient) -> None:
        self._redis = redis
        self._batch = Batch()
        self._timer: asyncio.TimerHandle | None = None

    def batch(self) -> Batch:
        """The batch that goes next. Add to it at once, with no `await` in between."""
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(GATHER_SECONDS, self._redis.in_background, self.send)
        return self._batch

    async def send(self) -> None:
        """Sends what has been gathered now."""
        if self._timer:
            self._timer.cancel()
        batch, self._batch, self._timer = self._batch, Batch(), None
        with suppress(StoreError):  # the client has logged it
            await self._redis.send(batch)
