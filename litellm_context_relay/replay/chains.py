"""Histories that a provider holds for its client, kept here too so that they can move.

A chain is one hash of items, each linked to the one before it, so branches share their common past.
A response id or a compaction blob is a small pointer at the last item that it stands for.

A client that resends its history with a changed first message gives every item a new id. A long item is then stored
once all the same: the field `=CONTENT` names its first copy, and each later one is a `RepeatedItem`.
A field `@FINGERPRINT` holds the id at which a resent history ended, so that the next turn need not hash it again.
"""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import BaseModel

from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import VERSION, decode, encode
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.store.sealing import seal

MAX_WRITE_BYTES = 32_000_000
"""The most that one turn may add. A larger turn is not stored, so its chain stays with its owner."""
PAGE_ITEMS, PAGE_BYTES = 1000, 2_000_000
"""A chain is read in pages, so that Redis serves others in between."""
_SHARED_FROM_BYTES = 400
"""A shorter item costs less to store again than to share."""
_INLINE_BYTES = 200_000


class ChainItem(BaseModel, frozen=True):
    """One item of a history, with the id of the one before it."""

    parent: str = ""
    item: dict[str, Any]
    account: str = ""
    """The account that wrote the item; empty for the client's."""
    variant: str = ""
    echo: str = ""
    """The digest of the compaction item that the client sent it before. Such an item may repeat an earlier one."""


class RepeatedItem(BaseModel):
    """Stands for an item that the chain already holds after another past."""

    parent: str
    same: str
    """The field that holds the id of the first copy."""


class NewItem(NamedTuple):
    """An item on its way into a chain."""

    id: str
    fields: dict[str, Any]
    """Those of its `ChainItem`, which is not built, as pydantic would copy the item."""
    content: str = ""
    """A digest of the item without its past, if its client may send it again after a different one."""


class ChainId(BaseModel, frozen=True):
    """Names one chain's hash."""

    session: str
    conversation: str


class ChainPointer(BaseModel):
    """What is stored under a response id, compaction item or item id: its owner, and the last item of its history."""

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
    joined: bool = False
    """The provider's own copy is not what the client has, since it was compacted or joined from several rounds."""
    outputs: int = 0
    """How many of the last items are the reply."""


def is_stored(pointer: ChainPointer | None, now: float) -> bool:
    return pointer is not None and pointer.place is not None and pointer.until > now


class ChainStore:
    """Reads and writes chains and their pointers."""

    def __init__(self, redis: RedisClient, keys: Keys, stored_text: StoredText) -> None:
        self._redis, self._keys, self._stored_text = redis, keys, stored_text

    def read_pointer(self, batch: Batch, scope: Scope, digest: str) -> Callable[[], ChainPointer | None]:
        read = batch.add("GET", self._pointer_key(scope, digest))
        return lambda: decode(ChainPointer, read.value)

    def read_item_pointers(
        self, batch: Batch, scope: Scope, digests: Sequence[str]
    ) -> Callable[[], dict[str, ChainPointer | None]]:
        """By the digest of an item's id: where that item is stored."""
        if not digests:
            return dict
        read = batch.add("MGET", *(self._item_key(scope, digest) for digest in digests))
        return lambda: {each: decode(ChainPointer, read.value and read.value[at]) for at, each in enumerate(digests)}

    def read_tip(self, batch: Batch, scope: Scope, place: ChainId, fingerprint: str) -> Command:
        """The id of the last item of the stored history with this fingerprint, if there is one."""
        return batch.add("HGET", self._hash_key(scope, place), f"@{fingerprint}")

    def write_pointer(
        self, batch: Batch, scope: Scope, digest: str, pointer: ChainPointer, ttl: float, *, of_item: bool = False
    ) -> None:
        key = self._item_key(scope, digest) if of_item else self._pointer_key(scope, digest)
        batch.add("SET", key, encode(pointer), "PX", math.ceil(ttl * 1000))
        index.note(batch, self._keys, scope, key, ttl)

    def add(
        self, batch: Batch, scope: Scope, place: ChainId, items: Sequence[NewItem], tips: Mapping[str, str], ttl: float
    ) -> bool:
        """Adds items, and the `tips` of histories by fingerprint. Renews the chain. False if they cannot be stored."""
        try:
            records = [_encode_item(new.fields, scope.sealed) for new in items]
        except (TypeError, ValueError, RecursionError):
            return False
        arguments = _arguments(items, records)
        arguments += (word for fingerprint, tip in tips.items() for word in (f"@{fingerprint}", tip, "", ""))
        size = sum(map(len, arguments[::4])) + sum(map(len, arguments[1::4]))
        if size > min(MAX_WRITE_BYTES, self._stored_text.limit(scope.combo)):
            return False
        key = self._hash_key(scope, place)
        added = batch.script(__package__, "chain_add", [key], [math.ceil(ttl * 1000), *arguments])
        self._stored_text.count(batch, scope, key, size, "add", ttl, lambda: added.value or 0)
        if place.session != scope.session:
            index.note(batch, self._keys, Scope(scope.caller, scope.combo, place.session), key, ttl)
        return True

    async def load(self, scope: Scope, place: ChainId, tip: str) -> list[ChainItem] | None:
        """The items up to `tip`, oldest first; None if one is missing. Raises StoreError."""
        key, fields = self._hash_key(scope, place), dict[str, str]()
        following = await self._read_page(key, tip, fields)
        started = {"", tip}
        while following not in started:  # damaged data may hold a cycle
            started.add(following)
            with TimeBudget():  # the time that a long chain takes is not a slow Redis
                following = await self._read_page(key, following, fields)
        if sum(map(len, fields.values())) > _INLINE_BYTES:
            return await in_thread(_follow, fields, tip)
        return _follow(fields, tip)

    async def load_items(self, scope: Scope, pointers: Mapping[str, ChainPointer]) -> dict[str, ChainItem]:
        """The one item that each pointer names, where it is still there. Raises StoreError."""
        batch = Batch()
        reads = {
            name: batch.add("HGET", self._hash_key(scope, pointer.place), pointer.tip)
            for name, pointer in pointers.items()
            if pointer.place
        }
        await self._redis.send(batch)
        return {name: item for name, read in reads.items() if (item := decode(ChainItem, read.value))}

    async def _read_page(self, key: str, start: str, fields: dict[str, str]) -> str:
        """Adds a page to `fields`, and returns the id at which the next one starts."""
        page = await self._redis.send_one(
            Batch.script, __package__, "chain_read", [key], [start, PAGE_ITEMS, PAGE_BYTES]
        )
        fields.update(zip(page.value[1::2], page.value[2::2], strict=True))
        return str(page.value[0])

    def _pointer_key(self, scope: Scope, digest: str) -> str:
        return self._keys.key("response", scope.caller, digest)

    def _item_key(self, scope: Scope, digest: str) -> str:
        return self._keys.key("item", digest, tag=scope.caller)

    def _hash_key(self, scope: Scope, place: ChainId) -> str:
        return self._keys.key("chain", scope.caller, place.conversation, tag=place.session)


def _encode_item(fields: dict[str, Any], sealed: bool) -> str:
    """chain_read.lua needs `parent` to come first."""
    stored = {"v": VERSION, **{name: value for name, value in fields.items() if value or name == "item"}}
    return json.dumps(seal(stored, ["item"]) if sealed else stored)


def _arguments(items: Sequence[NewItem], records: list[str]) -> list[str]:
    """For chain_add.lua. Only a history that is written again from its start may get a `RepeatedItem`."""
    arguments: list[str] = []
    from_start, seen = bool(items) and not items[0].fields["parent"], {""}
    for (item_id, fields, content), record in zip(items, records, strict=True):
        field = f"={content}" if content and len(record) >= _SHARED_FROM_BYTES else ""
        short = ""
        if from_start and field not in seen:
            seen.add(field)
            short = encode(RepeatedItem(parent=fields["parent"], same=field))
        arguments += (item_id, record, field, short)
    return arguments


def _follow(fields: dict[str, str], tip: str) -> list[ChainItem] | None:
    items: dict[str, ChainItem] = {}
    while tip:
        record = fields.get(tip)
        stored = decode(ChainItem, record)
        repeated = None if stored else decode(RepeatedItem, record)
        if repeated:
            stored = decode(ChainItem, fields.get(fields.get(repeated.same, "")))
        if stored is None or tip in items:
            return None
        items[tip], tip = stored, (repeated or stored).parent
    return list(reversed(items.values()))
