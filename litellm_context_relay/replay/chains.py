"""Histories that a provider holds for its client, kept here too so that they can move.

A conversation is one hash of items, each linked to the one before it, so branches share their common past.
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
"""Of the items that one turn adds. A larger turn is not stored, so its chain stays with its owner."""
_INLINE_BYTES = 200_000


class Node(BaseModel):
    model_config = ConfigDict(frozen=True)

    parent: str = ""
    item: dict[str, Any]
    account: str = ""
    """The account that wrote the item; empty for the client's."""
    variant: str = ""
    echo: str = ""
    """The digest of the compaction item that the client sent it before. Such an item may repeat an earlier one."""


class Place(BaseModel):
    """Names one conversation's hash."""

    model_config = ConfigDict(frozen=True)

    session: str
    conversation: str


class Pointer(BaseModel):
    model_config = ConfigDict(frozen=True)

    account: str
    session: str
    tokens: int | None = None
    place: Place | None = None
    """None if the history is not stored whole."""
    tip: str = ""
    until: float = 0
    """When the text expires. The pointer may live longer, to name the owner."""
    holds: str | None = None
    """Something in the history that cannot move, in words."""


class Chains:
    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis = redis
        self._keys = keys

    def ask_pointer(self, batch: Batch, scope: Scope, digest: str) -> Command:
        return batch.add("GET", self._pointer_key(scope, digest))

    def ask_stored(self, batch: Batch, scope: Scope, place: Place, node: str) -> Command:
        return batch.add("HEXISTS", self._hash_key(scope, place), node)

    def point(self, batch: Batch, scope: Scope, digest: str, pointer: Pointer, ttl: float) -> None:
        key = self._pointer_key(scope, digest)
        batch.add("SET", key, encode(pointer), "PX", math.ceil(ttl * 1000))
        index.note(batch, self._keys, scope, key, ttl)

    def add(self, batch: Batch, scope: Scope, place: Place, nodes: Mapping[str, Node], ttl: float) -> bool:
        """Adds items by their ids, and renews the whole conversation. False if they cannot be stored."""
        try:
            pairs = [word for name, node in nodes.items() for word in (name, _encode_node(node))]
        except (TypeError, ValueError, RecursionError):
            return False
        if sum(map(len, pairs)) > MAX_WRITE_BYTES:
            return False
        key = self._hash_key(scope, place)
        batch.script(__package__, "hash_add", [key], [math.ceil(ttl * 1000), 0, *pairs])
        for session in {scope.session, place.session}:
            index.note(batch, self._keys, Scope(scope.caller, scope.combo, session), key, ttl)
        return True

    async def load(self, scope: Scope, place: Place, tip: str) -> list[Node] | None:
        """The items up to `tip`, oldest first; None if one is missing. Raises StoreError."""
        batch = Batch()
        slot = batch.add("HGETALL", self._hash_key(scope, place))
        await self._redis.send(batch)
        if sum(map(len, slot.value.values())) > _INLINE_BYTES:
            return await in_thread(_follow, slot.value, tip)
        return _follow(slot.value, tip)

    def _pointer_key(self, scope: Scope, digest: str) -> str:
        return self._keys.key("response", scope.caller, digest)

    def _hash_key(self, scope: Scope, place: Place) -> str:
        return self._keys.key("chain", scope.caller, place.conversation, tag=place.session)


def _encode_node(node: Node) -> str:
    """Written directly: an item is JSON already, and pydantic would copy it first."""
    return json.dumps({"v": VERSION, **{name: value for name, value in node if value or name == "item"}})


def _follow(stored: dict[str, str], tip: str) -> list[Node] | None:
    nodes = []
    while tip:
        # Taking each out ends a cycle in damaged data.
        if (node := decode(Node, stored.pop(tip, None))) is None:
            return None
        nodes.append(node)
        tip = node.parent
    return nodes[::-1]
