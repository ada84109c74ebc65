"""Writes that nothing waits on. A worker gathers them for a moment, and sends them in one round trip."""

import asyncio
from collections.abc import Callable

from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient

GATHER_SECONDS = 0.2

Write = Callable[[Batch], None]
"""Adds its commands to a batch."""


class Outbox:
    """Commands that are added to `batch()` reach Redis within GATHER_SECONDS, unless it is down."""

    def __init__(self, redis: RedisClient) -> None:
        self._redis = redis
        self._batch = Batch()
        self._writes: dict[object, Write] = {}
        self._timer: asyncio.TimerHandle | None = None

    def batch(self) -> Batch:
        """The batch that goes next. Add to it at once, with no `await` in between."""
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(GATHER_SECONDS, self._redis.in_background, self.send)
        return self._batch

    def put(self, name: object, write: Write) -> None:
        """A write that the next one of the same name makes needless. These go after the rest, the newest last."""
        self.batch()
        self._writes.pop(name, None)
        self._writes[name] = write

    async def send(self) -> None:
        """Sends what has been gathered now."""
        if self._timer:
            self._timer.cancel()
        batch, writes = self._batch, self._writes
        self._batch, self._writes, self._timer = Batch(), {}, None
        for write in writes.values():
            write(batch)
        await self._redis.try_to_send(batch)
