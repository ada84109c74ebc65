"""Stored compactions, each under the hash of the prefix that it was made from. Any method may raise StoreError."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from litellm_context_relay.core.records import Api, Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys


@dataclass(frozen=True, slots=True)
class Address:
    """Where a recipe is stored. It names no session, so a client that sends no id finds its compaction too."""

    combo: str
    caller: str
    api: Api
    root: str
    """The hash of the history's first item. It puts one history's compactions in one cluster slot."""
    window: int
    prefix: str


class CompactionStore:
    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis, self._keys = redis, keys

    def key(self, address: Address) -> str:
        parts = address.combo, address.caller, address.api, str(address.window), address.prefix
        return self._keys.key("compaction", *parts, tag=address.root[:12])

    async def first(self, addresses: Sequence[Address]) -> tuple[Address, str] | None:
        """The first of one history's addresses that holds a record, and that record, in one round trip."""
        batch = Batch()
        found = batch.script(__package__, "first_found", [self.key(address) for address in addresses])
        await self._redis.send(batch)
        return (addresses[found.value[0] - 1], found.value[1]) if found.value else None

    async def save(self, scope: Scope, address: Address, record: str, ttl: float) -> None:
        batch, key = Batch(), self.key(address)
        index.note(batch, self._keys, scope, key, ttl)
        batch.add("SET", key, record, "PX", math.ceil(ttl * 1000))
        await self._redis.send(batch)
