"""Reuses, extends or makes the compaction for one request."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, replace

from litellm_context_relay.compaction import Ladder, Recipe, floor, turn_starts
from litellm_context_relay.compaction.cache import CachedRecipe, CompactionCache, address_of
from litellm_context_relay.compaction.store import Address, CompactionStore
from litellm_context_relay.core.errors import CannotFit, StoreError, SummaryFailed
from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.store.locks import Locks
from litellm_context_relay.summary import Summariser
from litellm_context_relay.wire import Conversation

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_LOCK_SECONDS = 10  # renewed while its holder lives
_SIMILAR_WINDOW = 0.7  # a result for a window smaller than this share of ours wastes too much of it


@dataclass(frozen=True, slots=True)
class Compacted:
    """A request that fits, with its size in tokens before and after."""

    conversation: Conversation
    before: int
    after: int
    pointer: str = ""
    """To be given to the next `fit` of this session."""
    variant: str = ""
    """Changes exactly when our changes to the history do. Empty if there are none."""
    rung: str = "none"
    """`mask`, `summary`, `continuation`, or `none` for a request that fitted as it was."""
    fresh: bool = False
    """It was made by this call."""

    @property
    def continued(self) -> bool:
        return self.rung == "continuation"


@dataclass(frozen=True, slots=True)
class _Request:
    scope: Scope
    conv: Conversation
    window: int
    limit: int
    summariser: Summariser
    ttl: float
    before: int


class Compactions:
    """Fits requests into windows. All workers together make each compaction once, and then reuse it."""

    def __init__(
        self, redis: RedisClient, keys: Keys, locks: Locks, tokens: TokenCounter, clock: Callable[[], float] = time.time
    ) -> None:
        self._store = CompactionStore(redis, keys)
        self._cache = CompactionCache(self._store, clock)
        self._locks, self._tokens = locks, tokens
        self._making: dict[tuple[Address, int], asyncio.Task[Compacted]] = {}

    async def fit(
        self,
        scope: Scope,
        conv: Conversation,
        *,
        window: int,
        limit: int,
        summariser: Summariser,
        pointer: str | None,
        ttl: float,
    ) -> Compacted:
        """`conv` in at most `limit` tokens. Raises CannotFit before any model is called. `ttl` 0 keeps it off Redis."""
        before = await in_thread(self._measure, conv, limit)
        if before <= limit:
            return Compacted(conv, before, before)
        request = _Request(scope, conv, window, limit, summariser, ttl, before)
        pointed = await self._cache.pointed_at(scope, conv, pointer, ttl)
        if compacted := await self._reuse(request, pointed):
            return compacted
        # Two requests need the same compaction when they differ in their newest turn at most.
        covers = max(await in_thread(turn_starts, conv), default=len(conv.items)) - conv.lead
        address = address_of(scope, conv, window, covers)
        while running := self._under_way(request):
            await asyncio.wait(running)
        task = self._making[address, covers] = asyncio.create_task(self._find_or_make(request, address, pointed))
        task.add_done_callback(lambda _: self._finished(address, covers))
        return await asyncio.shield(task)  # a summary that is being paid for is stored even if the client leaves

    def forget(self, session: str) -> None:
        """Drops this worker's copies. Other workers stop using theirs once the session and its keys are gone."""
        self._cache.forget(session)

    async def close(self) -> None:
        tasks = list(self._making.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _under_way(self, request: _Request) -> list[asyncio.Task[Compacted]]:
        """This worker's unfinished compactions of the same history, such as a bridge that was begun a turn ago."""
        return [
            task
            for (address, covers), task in self._making.items()
            if address == address_of(request.scope, request.conv, request.window, covers)
        ]

    def _finished(self, address: Address, covers: int) -> None:
        task = self._making.pop((address, covers))
        if not task.cancelled() and (error := task.exception()) and not isinstance(error, CannotFit):
            report_internal_error("compacting a history", error, address.combo)

    def _measure(self, conv: Conversation, limit: int) -> int:
        if (size := conv.total(self._tokens)) > limit:
            if (least := floor(conv, self._tokens)) > limit:
                raise CannotFit(least)
            conv.prefix(len(conv.items))  # hashed here, off the event loop
        return size

    async def _reuse(self, request: _Request, cached: CachedRecipe | None) -> Compacted | None:
        if cached is None or cached.recipe.window < request.window * _SIMILAR_WINDOW:
            return None
        if compacted := await in_thread(self._applied, request, cached):
            await self._cache.keep(request.scope, cached, request.ttl)
        return compacted

    def _applied(self, request: _Request, cached: CachedRecipe) -> Compacted | None:
        conv, recipe = request.conv, cached.recipe
        if not recipe.suits(conv):
            return None
        result = recipe.apply(conv)
        if (after := result.total(self._tokens)) > request.limit:
            return None
        return Compacted(result, request.before, after, cached.pointer, recipe.variant(conv), recipe.rung)

    async def _find_or_make(self, request: _Request, address: Address, pointed: CachedRecipe | None) -> Compacted:
        """Looks for a stored result; failing that, takes the lock, or waits for the worker that has it."""
        scope, conv, ttl = request.scope, request.conv, request.ttl
        give_up = time.monotonic() + request.summariser.limits.deadline + _LOCK_SECONDS
        async with AsyncExitStack() as held:
            ours = not ttl
            while True:
                stored = await self._cache.longest(scope, conv, request.window, ttl)
                if compacted := await self._reuse(request, stored):
                    return compacted
                if ours:  # the look above came after the lock, so the last holder's result was not missed
                    break
                while not (ours := await self._claim(held, address) or time.monotonic() > give_up):
                    await asyncio.sleep(_POLL_SECONDS)
            known = [cached.recipe for cached in (stored, pointed) if cached]
            recipe = await self._run_ladder(request, max(known, key=lambda each: each.summarised, default=None))
            cached = await self._cache.put(scope, conv, recipe, ttl)
        if compacted := await in_thread(self._applied, request, cached):
            return replace(compacted, fresh=True)
        raise CannotFit(request.before)

    async def _claim(self, held: AsyncExitStack, address: Address) -> bool:
        """Without Redis, each worker makes its own."""
        with suppress(StoreError):
            async with AsyncExitStack() as attempt:
                if not await attempt.enter_async_context(self._locks.hold(self._store.key(address), _LOCK_SECONDS)):
                    return False
                held.push_async_exit(attempt.pop_all())
        return True

    async def _run_ladder(self, request: _Request, base: Recipe | None) -> Recipe:
        ladder = await in_thread(
            Ladder, request.conv, self._tokens, window=request.window, limit=request.limit, base=base
        )
        if recipe := await in_thread(ladder.masked):
            return recipe
        if ladder.unread:
            try:
                summary = await request.summariser.condense(ladder.unread, ladder.earlier)
            except SummaryFailed as error:
                log.warning("No summary for a compaction in combo %s: %s", request.scope.combo, error)
            except Exception as error:  # the top of a background task, and the next rung needs no summary
                report_internal_error("summarising a history", error, request.scope.combo)
            else:
                return await in_thread(ladder.summarised, summary)
        return await in_thread(lambda: ladder.masked(without_files=True) or ladder.continued())
