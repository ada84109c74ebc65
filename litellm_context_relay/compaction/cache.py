"""Where recipes are kept: in Redis for all workers, and in this process for speed and for outages."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from cachetools import TLRUCache

from litellm_context_relay.compaction.recipe import Recipe
from litellm_context_relay.compaction.required import turn_starts
from litellm_context_relay.core.records import Api, Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import decode, encode
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.values import digest_of

IDLE_SECONDS = 240.0
"""After so long without a use, this process lets go of a recipe that Redis can give back."""

_CAPACITY = 32 << 20  # characters of encoded recipes
_UNSTORED_SECONDS = 3600.0  # the life in this process of a recipe that may not go to Redis
_CANDIDATES = 1000  # turns back
# Release 0.1 wrote no root and prefix, and reads them as part of the edition.
_POINTER = re.compile(r"(?P<window>\d{1,12}):(?P<covers>\d{1,9}):\w{12}(?:_(?P<root>\w{32})_(?P<prefix>\w{32}))?")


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
    """The hash of the items that the recipe was made from."""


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
    pointer: str = field(init=False)

    def __post_init__(self) -> None:
        address, edition = self.address, digest_of(self.encoded)[:12]
        self.pointer = f"{address.window}:{self.recipe.covers}:{edition}_{address.root}_{address.prefix}"

    def opens(self, conv: Conversation) -> bool:
        """Whether `conv` begins with the very items that the recipe was made from."""
        stop = conv.lead + self.recipe.covers
        return stop <= len(conv.items) and conv.prefix(stop) == self.address.prefix


def address_of(scope: Scope, conv: Conversation, window: int, covers: int) -> Address:
    """Where the recipe for the first `covers` items of this history is stored."""
    # A window in our tokens shifts with each usage report, so only its three highest bits name it.
    spare = max(0, window.bit_length() - 3)
    root, prefix = conv.prefix(conv.lead + 1), conv.prefix(conv.lead + covers)
    return Address(scope.combo, scope.caller, conv.api, root, window >> spare << spare, prefix)


def _candidates(scope: Scope, conv: Conversation, window: int) -> list[Address]:
    ends = [len(conv.items), *reversed(turn_starts(conv)[-_CANDIDATES:])]
    return [address_of(scope, conv, window, end - conv.lead) for end in ends]


def _kept_until(_: Address, cached: CachedRecipe, now: float) -> float:
    return min(cached.expires_at, now + IDLE_SECONDS) if cached.shared else cached.expires_at


class CompactionCache:
    """Finds and stores recipes, and never raises StoreError."""

    def __init__(self, redis: RedisClient, keys: Keys, stored_text: StoredText, clock: Callable[[], float]) -> None:
        self._redis, self._keys, self._stored_text, self._clock = redis, keys, stored_text, clock
        self._recipes = TLRUCache(_CAPACITY, _kept_until, clock, lambda cached: min(len(cached.encoded), _CAPACITY))

    def key(self, address: Address) -> str:
        parts = address.combo, address.caller, address.api, str(address.window), address.prefix
        return self._keys.key("compaction", *parts, tag=address.root[:12])

    async def pointed_at(self, scope: Scope, conv: Conversation, pointer: str, ttl: float) -> CachedRecipe | None:
        """The session's last recipe. It may have been made from messages that `conv` no longer has."""
        if not (match := _POINTER.fullmatch(pointer)):
            return None
        address = address_of(scope, conv, int(match["window"]), int(match["covers"]))
        if match["root"]:
            address = replace(address, root=match["root"], prefix=match["prefix"])
        if (cached := self._recipes.get(address)) and cached.pointer == pointer:
            return cached
        return await self._first([address], ttl)

    async def longest(self, scope: Scope, conv: Conversation, window: int, ttl: float) -> CachedRecipe | None:
        """The recipe that was made from the longest prefix of `conv`."""
        return await self._first(await in_thread(_candidates, scope, conv, window), ttl)

    async def _first(self, addresses: list[Address], ttl: float) -> CachedRecipe | None:
        """The recipe at the first of one history's addresses that has one, in one round trip."""
        found = None
        if ttl:
            batch = Batch()
            found = batch.script(__package__, "first_found", [self.key(address) for address in addresses])
            await self._redis.try_to_send(batch)
        for number, address in enumerate(addresses, 1):
            cached = self._recipes.get(address)
            if found and found.value and number == found.value[0]:
                encoded = self._stored_text.opened(found.value[1])
                if cached and cached.encoded == encoded:
                    return cached
                if recipe := await in_thread(decode, Recipe, encoded):
                    return CachedRecipe(address, recipe, encoded, self._clock() + ttl, shared=True)
            elif cached and not (found and found.answered and cached.shared):
                return cached
        return None

    async def put(self, scope: Scope, conv: Conversation, recipe: Recipe, ttl: float) -> CachedRecipe:
        address = address_of(scope, conv, recipe.window, recipe.covers)
        cached = CachedRecipe(address, recipe, await in_thread(encode, recipe), 0, shared=False)
        await self.keep(scope, cached, ttl)
        return cached

    async def keep(self, scope: Scope, cached: CachedRecipe, ttl: float) -> None:
        """Notes a use. It writes only for a new session, after a failed write, or when half the life is gone."""
        now = self._clock()
        if not (cached.shared and scope.session in cached.sessions and cached.expires_at - now > ttl / 2):
            cached.expires_at = now + (ttl or _UNSTORED_SECONDS)
            cached.sessions.add(scope.session)
            if ttl:
                cached.shared, batch = False, Batch()
                is_within_limit = self._stored_text.put(batch, scope, self.key(cached.address), cached.encoded, ttl)
                cached.shared = await self._redis.try_to_send(batch) and is_within_limit
        self._recipes[cached.address] = cached

    def forget(self, session: str) -> None:
        """Drops this worker's copies. Other workers stop using theirs once the session and its keys are gone."""
        for address in list(self._recipes):
            if (cached := self._recipes.get(address)) and session in cached.sessions:
                self._recipes.pop(address, None)
