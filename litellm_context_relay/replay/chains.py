"""Histories that a provider holds for its client, kept here too so that they can move.

A chain is one hash of items, each linked to the one before it, so branches share their common past.
A response id or a compaction blob is a small pointer at the last item that it stands for.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ConfigDict

from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import VERSION, decode, encode
from litellm_context_relay.store.keys import Keys

MAX_WRITE_BYTES = 32_000_000
"""The most that one turn may add. A larger turn is not stored, so its chain stays with its owner."""
_INLINE_BYTES = 200_000


class ChainItem(BaseModel):
    """One item of a history, with the id of the one before it."""

    model_config = ConfigDict(frozen=True)

    parent: str = ""
    item: dict[str, Any]
    account: str = ""
    """The account that wrote the item; empty for the client's."""
    variant: str = ""
    echo: str = ""
    """The digest of the compaction item that the client sent it before. Such an item may repeat an earlier one."""


class ChainId(BaseModel):
    """Names one chain's hash."""

    model_config = ConfigDict(frozen=True)

    session: str
    conversation: str


class ChainPointer(BaseModel):
    """What is stored under a response id or compaction item: its owner, and the last item of its history."""

    account: str
    session: str
    tokens: int | None = None
    place: ChainId | None = None
    """None if the history is not stored whole."""
    tip: str = ""
    until: float = 0
    """When the text expires. The pointer may live longer, to name the owner."""
    holds: str | None = None
    """Something in the history that cannot move, in words."""


class ChainStore:
    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis = redis
        self._keys = keys

    def read_pointer(self, batch: Batch, scope: Scope, digest: str) -> Command:
        return batch.add("GET", self._pointer_key(scope, digest))

    def read_has_item(self, batch: Batch, scope: Scope, place: ChainId, item_id: str) -> Command:
        return batch.add("HEXISTS", self._hash_key(scope, place), item_id)

    def write_pointer(self, batch: Batch, scope: Scope, digest: str, pointer: ChainPointer, ttl: float) -> None:
        key = self._pointer_key(scope, digest)
        batch.add("SET", key, encode(pointer), "PX", math.ceil(ttl * 1000))
        index.note(batch, self._keys, scope, key, ttl)

    def add(self, batch: Batch, scope: Scope, place: ChainId, items: Mapping[str, ChainItem], ttl: float) -> bool:
        """Adds items by their ids, and renews the whole conversation. False if they cannot be stored."""
        try:
            pairs = [word for name, stored in items.items() for word in (name, _encode_item(stored))]
        except (TypeError, ValueError, RecursionError):
            return False
        if sum(map(len, pairs)) > MAX_WRITE_BYTES:
            return False
        key = self._hash_key(scope, place)
        batch.script(__package__, "hash_add", [key], [math.ceil(ttl * 1000), 0, *pairs])
        for session in {scope.session, place.session}:
            index.note(batch, self._keys, Scope(scope.caller, scope.combo, session), key, ttl)
        return True

    async def load(self, scope: Scope, place: ChainId, tip: str) -> list[ChainItem] | None:
        """The items up to `tip`, oldest first; None if one is missing. Raises StoreError."""
        batch = Batch()
        command = batch.add("HGETALL", self._hash_key(scope, place))
        await self._redis.send(batch)
        if sum(map(len, command.value.values())) > _INLINE_BYTES:
            return await in_thread(_follow, command.value, tip)
        return _follow(command.value, tip)

    def _pointer_key(self, scope: Scope, digest: str) -> str:
        return self._keys.key("response", scope.caller, digest)

    def _hash_key(self, scope: Scope, place: ChainId) -> str:
        return self._keys.key("chain", scope.caller, place.conversation, tag=place.session)


def _encode_item(stored: ChainItem) -> str:
    """Written directly: an item is JSON already, and pydantic would copy it first."""
    return json.dumps({"v": VERSION, **{name: value for name, value in stored if value or name == "item"}})


def _follow(fields: dict[str, str], tip: str) -> list[ChainItem] | None:
    items = []
    while tip:
        # Taking each out ends a cycle in damaged data.
        if (stored := decode(ChainItem, fields.pop(tip, None))) is None:
            return None
        items.append(stored)
        tip = stored.parent
    return items[::-1]
