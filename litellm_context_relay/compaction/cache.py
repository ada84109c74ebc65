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
class CachedRecipe:
    """A recipe in this worker's memory. A session keeps its `pointer`, to find it again without a search."""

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
    """Where the recipe for the first `covers` items of this history is stored."""
    # A window in our tokens shifts with each usage report, so only its three highest bits name it.
    spare = max(0, window.bit_length() - 3)
    root, prefix = conv.prefix(conv.lead + 1), conv.prefix(conv.lead + covers)
    return Address(scope.combo, scope.caller, conv.api, root, window >> spare << spare, prefix)


def _candidates(scope: Scope, conv: Conversation, window: int) -> list[Address]:
    ends = [len(conv.items), *reversed(turn_starts(conv)[-_CANDIDATES:])]
    return [address_of(scope, conv, window, end - conv.lead) for end in ends]


class CompactionCache:
    """Finds and stores recipes, and never raises StoreError.

    Whatever it returns was made from a prefix of the history that was asked about.
    """

    def __init__(self, store: CompactionStore, clock: Callable[[], float]) -> None:
        self._store, self._clock = store, clock
        self._recipes: OrderedDict[Address, CachedRecipe] = OrderedDict()
        self._size = 0

    async def pointed_at(
        self, scope: Scope, conv: Conversation, pointer: str | None, ttl: float
    ) -> CachedRecipe | None:
        match = _POINTER.fullmatch(pointer or "")
        if not match or int(match[2]) > len(conv.items) - conv.lead:
            return None
        address = address_of(scope, conv, int(match[1]), int(match[2]))
        if (cached := self._local(address)) and cached.pointer == pointer:
            return cached
        return await self._first([address], ttl)

    async def longest(self, scope: Scope, conv: Conversation, window: int, ttl: float) -> CachedRecipe | None:
        """The recipe that covers the most of `conv`."""
        return await self._first(await in_thread(_candidates, scope, conv, window), ttl)

    async def _first(self, addresses: list[Address], ttl: float) -> CachedRecipe | None:
        found, answered = None, False
        if ttl:
            with suppress(StoreError):
                found, answered = await self._store.first(addresses), True
        for address in addresses:
            cached = self._local(address)
            if found and address == found[0]:
                if cached and cached.encoded == found[1]:
                    return cached
                if recipe := await in_thread(decode, Recipe, found[1]):
                    return self._add(CachedRecipe(address, recipe, found[1], self._clock() + ttl, shared=True))
            elif cached and not (answered and cached.shared):
                return cached
        return None

    async def put(self, scope: Scope, conv: Conversation, recipe: Recipe, ttl: float) -> CachedRecipe:
        address = address_of(scope, conv, recipe.window, recipe.covers)
        encoded = await in_thread(encode, recipe)
        cached = self._add(
            CachedRecipe(address, recipe, encoded, self._clock() + (ttl or _UNSTORED_SECONDS), shared=False)
        )
        await self.keep(scope, cached, ttl)
        return cached

    async def keep(self, scope: Scope, cached: CachedRecipe, ttl: float) -> None:
        """Notes a use. It writes only for a new session, after a failed write, or when half the life is gone."""
        now = self._clock()
        if cached.shared and scope.session in cached.sessions and cached.expires_at - now > ttl / 2:
            return
        cached.expires_at = now + (ttl or _UNSTORED_SECONDS)
        cached.sessions.add(scope.session)
        if ttl:
            cached.shared = False
            with suppress(StoreError):
                cached.shared = await self._store.save(scope, cached.address, cached.encoded, ttl)

    def forget(self, session: str) -> None:
        for cached in [cached for cached in self._recipes.values() if session in cached.sessions]:
            self._drop(cached.address)

    def _local(self, address: Address) -> CachedRecipe | None:
        cached = self._recipes.get(address)
        if cached is None or cached.expires_at <= self._clock():
            self._drop(address)
            return None
        self._recipes.move_to_end(address)
        cached.used_at = self._clock()
        return cached

    def _add(self, cached: CachedRecipe) -> CachedRecipe:
        self._drop(cached.address)
        cached.used_at = now = self._clock()
        for address, oldest in list(self._recipes.items()):
            idle = oldest.shared and now - oldest.used_at >= IDLE_SECONDS  # Redis can give it back
            if idle or oldest.expires_at <= now or self._size + len(cached.encoded) > _CAPACITY:
                self._drop(address)
        self._recipes[cached.address] = cached
        self._size += len(cached.encoded)
        return cached

    def _drop(self, address: Address) -> None:
        if cached := self._recipes.pop(address, None):
            self._size -= len(cached.encoded)
