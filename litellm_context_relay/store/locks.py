"""Locks shared by all workers. Each has an owner, and expires soon after its worker dies."""

import asyncio
import json
import math
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from time import monotonic

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import VERSION
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.store.pool import spawn


class Locks:
    def __init__(self, link: RedisClient, keys: Keys) -> None:
        self._link = link
        self._keys = keys
        self._held: dict[tuple[str, str], asyncio.Task[None]] = {}
        self._unreleased: dict[tuple[str, str], float] = {}  # with the time at which each expires anyway
        link.on_recovery(self._release_missed)

    @asynccontextmanager
    async def hold(self, key: str, ttl: float = 30) -> AsyncIterator[bool]:
        """Try once for the lock, and yield whether we won it. Raises StoreError if Redis cannot say.

        `key` comes from `Keys`. If its kind is not `lock`, the lock's own key is `prefix:lock:kind:...`.
        """
        name = key.removeprefix(f"{self._keys.prefix}:").removeprefix("lock:")
        lock = f"{self._keys.prefix}:lock:{name}", json.dumps({"v": VERSION, "owner": secrets.token_hex(12)})
        maybe_ours = self._link.healthy  # a send that fails or is cancelled may still have reached Redis
        try:
            maybe_ours = await self._claim(lock, ttl)
            if maybe_ours:
                self._held[lock] = spawn(self._renew(lock, ttl))
            yield maybe_ours
        finally:
            if renewal := self._held.pop(lock, None):
                renewal.cancel()
            if maybe_ours:
                self._unreleased[lock] = monotonic() + ttl
                await self._release([lock])

    async def release_all(self) -> None:
        """For shutdown: give up every lock of this worker."""
        held, self._held = self._held, {}
        for renewal in held.values():
            renewal.cancel()
        await self._release([*held, *self._unreleased])

    async def _claim(self, lock: tuple[str, str], ttl: float, script: str = "lock_take") -> bool:
        key, owner = lock
        batch = Batch()
        won = batch.script(__package__, script, [key], [owner, math.ceil(ttl * 1000)])
        await self._link.send(batch)
        return bool(won.value)

    async def _renew(self, lock: tuple[str, str], ttl: float) -> None:
        while True:
            await asyncio.sleep(ttl / 3)
            with suppress(StoreError):  # the link has logged it, and there are two more tries before expiry
                if not await self._claim(lock, ttl, "lock_renew"):
                    return

    async def _release(self, locks: list[tuple[str, str]]) -> None:
        batch = Batch()
        for key, owner in locks:
            batch.script(__package__, "lock_release", [key], [owner])
        try:
            await self._link.send(batch)
        except StoreError:
            now = monotonic()
            self._unreleased = {lock: expiry for lock, expiry in self._unreleased.items() if expiry > now}
        else:
            for lock in locks:
                self._unreleased.pop(lock, None)

    async def _release_missed(self) -> None:
        await self._release(list(self._unreleased))
