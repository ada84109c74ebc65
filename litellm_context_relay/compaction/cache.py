"""Where recipes are kept: in Redis for all workers, and in this process for speed and for outages."""

import hashlib
import re
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from litellm_context_relay.compaction import Recipe, turn_starts
from litellm_context_relay.compaction.store import Address, CompactionStore
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.idle_cache import IDLE_SECONDS
from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.store.codec import decode, encode
from litellm_context_relay.wire import Conversation

_CAPACITY = 32 << 20  # characters of encoded recipes
_UNSTORED_SECONDS = 3600.0  # the life in this process of a recipe that may not go to Redis
_CANDIDATES = 1000  # turns back
_POINTER = re.compile(r"(\d{1,12}):(\d{1,9}):\w+")


@dataclass(slots=True)
class Entry:
    address: Address
    recipe: Recipe
    encoded: str
    expires_at: float
    shared: bool
    """Redis has had it, so if Redis no longer does, it has expired or was forgotten."""
    sessions: set[str] = field(default_factory=set)
    """The sessions under which it is listed for `forget`."""
    used_at: float = 0
    pointer: str = field(init=False)

    def __post_init__(self) -> None:
        edition = hashlib.sha256(self.encoded.encode()).hexdigest()[:12]
        self.pointer = f"{self.address.window}:{self.recipe.covers}:{edition}"


def address_of(scope: Scope, conv: Conversation, window: int, covers: int) -> Address:
    # A window in our tokens shifts with each usage report, so only its three highest bits name it.
    spare = max(0, window.bit_length() - 3)
    root, prefix = conv.prefix(conv.lead + 1), conv.prefix(conv.lead + covers)
    return Address(scope.combo, scope.caller, conv.api, root, window >> spare << spare, prefix)


def _candidates(scope: Scope, conv: Conversation, window: int) -> list[Address]:
    ends = [len(conv.items), *reversed(turn_starts(conv)[-_CANDIDATES:])]
    return [address_of(scope, conv, window, end - conv.lead) for end in ends]


class CompactionCache:
    """Never raises StoreError. Whatever it returns was made from a prefix of the history that was asked about."""

    def __init__(self, store: CompactionStore, clock: Callable[[], float]) -> None:
        self._store, self._clock = store, clock
        self._entries: OrderedDict[Address, Entry] = OrderedDict()
        self._size = 0

    async def pointed_at(self, scope: Scope, conv: Conversation, pointer: str | None, ttl: float) -> Entry | None:
        match = _POINTER.fullmatch(pointer or "")
        if not match or int(match[2]) > len(conv.items) - conv.lead:
            return None
        address = address_of(scope, conv, int(match[1]), int(match[2]))
        if (entry := self._local(address)) and entry.pointer == pointer:
            return entry
        return await self._first([address], ttl)

    async def longest(self, scope: Scope, conv: Conversation, window: int, ttl: float) -> Entry | None:
        """The recipe that covers the most of `conv`."""
        return await self._first(await in_thread(_candidates, scope, conv, window), ttl)

    async def _first(self, addresses: list[Address], ttl: float) -> Entry | None:
        found, answered = None, False
        if ttl:
            with suppress(StoreError):
                found, answered = await self._store.first(addresses), True
        for address in addresses:
            entry = self._local(address)
            if found and address == found[0]:
                if entry and entry.encoded == found[1]:
                    return entry
                if recipe := await in_thread(decode, Recipe, found[1]):
                    return self._add(Entry(address, recipe, found[1], self._clock() + ttl, shared=True))
            elif entry and not (answered and entry.shared):
                return entry
        return None

    async def put(self, scope: Scope, conv: Conversation, recipe: Recipe, ttl: float) -> Entry:
        address = address_of(scope, conv, recipe.window, recipe.covers)
        encoded = await in_thread(encode, recipe)
        entry = self._add(Entry(address, recipe, encoded, self._clock() + (ttl or _UNSTORED_SECONDS), shared=False))
        await self.keep(scope, entry, ttl)
        return entry

    async def keep(self, scope: Scope, entry: Entry, ttl: float) -> None:
        """Notes a use. It writes only for a new session, after a failed write, or when half the life is gone."""
        now = self._clock()
        if entry.shared and scope.session in entry.sessions and entry.expires_at - now > ttl / 2:
            return
        entry.expires_at = now + (ttl or _UNSTORED_SECONDS)
        entry.sessions.add(scope.session)
        if ttl:
            entry.shared = False
            with suppress(StoreError):
                await self._store.save(scope, entry.address, entry.encoded, ttl)
                entry.shared = True

    def forget(self, session: str) -> None:
        for entry in [entry for entry in self._entries.values() if session in entry.sessions]:
            self._drop(entry.address)

    def _local(self, address: Address) -> Entry | None:
        entry = self._entries.get(address)
        if entry is None or entry.expires_at <= self._clock():
            self._drop(address)
            return None
        self._entries.move_to_end(address)
        entry.used_at = self._clock()
        return entry

    def _add(self, entry: Entry) -> Entry:
        self._drop(entry.address)
        entry.used_at = now = self._clock()
        for address, oldest in list(self._entries.items()):
            idle = oldest.shared and now - oldest.used_at >= IDLE_SECONDS  # Redis can give it back
            if idle or oldest.expires_at <= now or self._size + len(entry.encoded) > _CAPACITY:
                self._drop(address)
        self._entries[entry.address] = entry
        self._size += len(entry.encoded)
        return entry

    def _drop(self, address: Address) -> None:
        if entry := self._entries.pop(address, None):
            self._size -= len(entry.encoded)
