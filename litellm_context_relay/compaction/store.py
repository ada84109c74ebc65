"""Stored compactions, each under the hash of the prefix that it was made from. Any method may raise StoreError."""

from collections.abc import Sequence
from dataclasses import dataclass

from litellm_context_relay.core.records import Api, Scope
from litellm_context_relay.sessions.stored_text import StoredText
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
    def __init__(self, redis: RedisClient, keys: Keys, stored_text: StoredText) -> None:
        self._redis, self._keys, self._stored_text = redis, keys, stored_text

    def key(self, address: Address) -> str:
        parts = address.combo, address.caller, address.api, str(address.window), address.prefix
        return self._keys.key("compaction", *parts, tag=address.root[:12])

    async def first(self, addresses: Sequence[Address]) -> tuple[Address, str] | None:
        """The first of one history's addresses that holds a record, and that record, in one round trip."""
        batch = Batch()
        found = batch.script(__package__, "first_found", [self.key(address) for address in addresses])
        await self._redis.send(batch)
        return (addresses[found.value[0] - 1], self._stored_text.opened(found.value[1])) if found.value else None

    async def save(self, scope: Scope, address: Address, record: str, ttl: float) -> bool:
        """False if the record alone is over the caller's `history_limit`, and so was not stored."""
        batch = Batch()
        stored = self._stored_text.put(batch, scope, self.key(address), record, ttl)
        await self._redis.send(batch)
        return stored
