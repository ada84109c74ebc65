"""Locks shared by all workers. Each has an owner, and expires soon after its worker dies."""

import asyncio
import json
import math
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from contextvars import Context
from time import monotonic
from typing import NamedTuple

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import VERSION
from litellm_context_relay.store.keys import Keys


class _Claim(NamedTuple):
    key: str
    owner: str
    """The lock's value while this claim holds it."""


class Locks:
    """The locks that this worker holds. It renews them, and makes up the releases that an outage lost."""

    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis = redis
        self._keys = keys
        self._held: dict[_Claim, asyncio.Task[None]] = {}
        self._unreleased: dict[_Claim, float] = {}  # with the time at which each expires anyway
        redis.after_recovery.append(lambda: self._release(list(self._unreleased)))

    @asynccontextmanager
    async def hold(self, key: str, ttl: float = 30) -> AsyncIterator[bool]:
        """Tries once for the lock, and yields whether we won it. Raises StoreError if Redis cannot say.

        `key` comes from `Keys`. If its kind is not `lock`, the lock's own key is `prefix:lock:kind:...`.
        """
        name = key.removeprefix(f"{self._keys.prefix}:").removeprefix("lock:")
        lock = _Claim(f"{self._keys.prefix}:lock:{name}", json.dumps({"v": VERSION, "owner": secrets.token_hex(12)}))
        maybe_ours = self._redis.healthy  # a send that fails or is cancelled may still have reached Redis
        try:
            maybe_ours = await self._claim(lock, ttl)
            if maybe_ours:
                self._held[lock] = asyncio.create_task(self._renew(lock, ttl), context=Context())
            yield maybe_ours
        finally:
            if renewal := self._held.pop(lock, None):
                renewal.cancel()
            if maybe_ours:
                self._unreleased[lock] = monotonic() + ttl
                await self._release([lock])

    async def release_all(self) -> None:
        """For shutdown: gives up every lock of this worker."""
        held, self._held = self._held, {}
        for renewal in held.values():
            renewal.cancel()
        await self._release([*held, *self._unreleased])

    async def _claim(self, lock: _Claim, ttl: float, script: str = "lock_take") -> bool:
        won = await self._redis.send_one(
            Batch.script, __package__, script, [lock.key], [lock.owner, math.ceil(ttl * 1000)]
        )
        return bool(won.value)

    async def _renew(self, lock: _Claim, ttl: float) -> None:
        while True:
            await asyncio.sleep(ttl / 3)
            with suppress(StoreError):  # the client has logged it, and there are two more tries before expiry
                if not await self._claim(lock, ttl, "lock_renew"):
                    return

    async def _release(self, locks: list[_Claim]) -> None:
        batch = Batch()
        for key, owner in locks:
            batch.script(__package__, "lock_release", [key], [owner])
        released, now = set(locks if await self._redis.try_to_send(batch) else ()), monotonic()
        self._unreleased = {lock: end for lock, end in self._unreleased.items() if end > now and lock not in released}
