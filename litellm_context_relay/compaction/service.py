"""Reuses, extends or makes the compaction for one request."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace

from litellm_context_relay.compaction.cache import Address, CachedRecipe, CompactionCache, address_of
from litellm_context_relay.compaction.client_requests import split_message
from litellm_context_relay.compaction.ladder import Ladder
from litellm_context_relay.compaction.recipe import Recipe
from litellm_context_relay.compaction.required import floor, required_size, turn_starts
from litellm_context_relay.core.errors import CannotFit, StoreError, SummaryFailed
from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.events.event import CompactionDetails
from litellm_context_relay.sessions.covered import Covered
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.store.locks import Locks
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.summary.summariser import DeadlinePassed, Summariser
from litellm_context_relay.wire import Conversation, Item

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2
_LOCK_SECONDS = 10  # renewed while its holder lives
_FAILED_POLLS = 2  # in a row; after that Redis is taken to be down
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
    """Changes exactly when our changes to the history do, since thinking is signed over it. Empty if there are none."""
    rung: str = "none"
    """`mask`, `summary`, `continuation`, or `none` for a request that fitted as it was."""
    fresh: bool = False
    """It was made by this call."""
    start: int = 0
    """From this index on, the items of the original are the last ones of `conversation`, one for one."""
    details: CompactionDetails = field(default_factory=lambda: CompactionDetails(method="none"))
    added: int = 0
    """The tokens that recall has added, which `after` leaves out."""
    offers_recall: bool = False

    @property
    def continued(self) -> bool:
        return self.rung == "continuation"


@dataclass(slots=True)
class FitRequest:
    """A history to fit into `limit` tokens of a `window`, and how."""

    scope: Scope
    conv: Conversation
    window: int
    limit: int
    summariser: Summariser
    pointer: str | None
    ttl: float
    """0 keeps the result off Redis."""
    stay: bool = False
    """Use the compaction that `pointer` names even if all of `conv` fits."""
    whole_window: bool = False
    """For a client's own compaction request: see `is_client_compaction`."""
    ahead: bool = False
    """For a move that is yet to come. Raise CannotFit rather than settle for less for lack of time."""
    reserved: int = 0
    passages: int = 0
    """A compaction leaves `reserved` tokens free, and as much of `passages` as the parts that matter more allow."""
    continues: Callable[[Covered], bool] | None = None
    """Whether `conv` continues some messages. It then gets their summary, even if it lacks some."""
    before: int = field(default=0, init=False)
    """The size of `conv` as it came, once that is measured."""

    @property
    def room(self) -> int:
        return self.limit - self.reserved


def _summary_for(request: FitRequest, cached: CachedRecipe | None) -> tuple[Summary | None, int]:
    """An earlier recipe's summary if the request may have it, and how many of the request's items it has read."""
    if cached is None:
        return None, 0
    conv, recipe, messages = request.conv, cached.recipe, cached.recipe.messages
    if cached.opens(conv):
        return recipe.summary, recipe.summarised
    if not (messages and request.continues and request.continues(messages)):
        return None, 0
    slid_out = 0 if messages.opens(conv) else messages.count - messages.still_sent(conv)
    return recipe.summary, max(recipe.summarised - slid_out, 0)


class Compactions:
    """Fits requests into windows. All workers together make each compaction once, and then reuse it."""

    def __init__(self, cache: CompactionCache, locks: Locks, tokens: TokenCounter) -> None:
        self.cache, self._locks, self._tokens = cache, locks, tokens
        self._making: dict[tuple[Address, int], asyncio.Task[Compacted]] = {}

    async def fit(self, request: FitRequest) -> Compacted:
        """Raises CannotFit before any model is called."""
        scope, conv = request.scope, request.conv
        before = request.before = await in_thread(self._measure, request)
        fits, pointer = before <= request.limit, request.pointer or ""
        if fits and (request.whole_window or not request.stay):
            return Compacted(conv, before, before, pointer if request.whole_window else "")
        pointed = await self.cache.pointed_at(scope, conv, pointer, request.ttl)
        if request.whole_window:
            return replace(await self._for_client(request, pointed), pointer=pointer, fresh=True)
        if compacted := await self._reuse(request, pointed, any_window=fits):
            return compacted
        if fits:
            return Compacted(conv, before, before)
        # Two requests need the same compaction when they differ in their newest turn at most.
        covers = max(await in_thread(turn_starts, conv), default=len(conv.items)) - conv.lead
        address = address_of(scope, conv, request.window, covers)
        while running := self._under_way(request):
            await asyncio.wait(running)
        task = self._making[address, covers] = asyncio.create_task(self._find_or_make(request, address, pointed))
        task.add_done_callback(lambda _: self._finished(address, covers))
        return await asyncio.shield(task)  # a summary that is being paid for is stored even if the client leaves

    async def close(self) -> None:
        tasks = list(self._making.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _under_way(self, request: FitRequest) -> list[asyncio.Task[Compacted]]:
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

    def _measure(self, request: FitRequest) -> int:
        conv = request.conv
        if (size := conv.total(self._tokens)) > request.limit:
            may_be_refused = not request.whole_window and required_size(conv, self._tokens) > request.room
            if may_be_refused and (least := floor(conv, self._tokens)) > request.room:
                raise CannotFit(least)
            conv.prefix(len(conv.items))  # hashed here, off the event loop
        return size

    async def _reuse(
        self, request: FitRequest, cached: CachedRecipe | None, *, any_window: bool = False
    ) -> Compacted | None:
        if cached is None or not cached.opens(request.conv):
            return None
        if not any_window and cached.recipe.window < request.window * _SIMILAR_WINDOW:
            return None
        if compacted := await in_thread(self._applied, request, cached.recipe, cached.pointer):
            await self.cache.keep(request.scope, cached, request.ttl)
        return compacted

    def _applied(self, request: FitRequest, recipe: Recipe, pointer: str) -> Compacted | None:
        """None if the recipe does not suit this history, or no longer makes it fit."""
        conv = request.conv
        if not recipe.suits(conv):
            return None
        result = recipe.apply(conv)
        # What is reserved is mostly text that was recalled before, so it counts as passages.
        free = max(recipe.reserve - request.reserved, 0) if request.passages else 0
        if (after := result.total(self._tokens)) > request.room - free:
            return None
        return Compacted(
            result,
            request.before,
            after,
            pointer,
            recipe.variant(conv),
            recipe.rung,
            start=conv.lead + recipe.start,
            details=recipe.details(conv),
        )

    async def _find_or_make(self, request: FitRequest, address: Address, pointed: CachedRecipe | None) -> Compacted:
        """Uses a stored result. Failing that, waits for any worker that is making one, and looks again."""
        scope, conv, ttl = request.scope, request.conv, request.ttl
        stored = await self.cache.longest(scope, conv, request.window, ttl)
        if compacted := await self._reuse(request, stored):
            return compacted
        async with AsyncExitStack() as held:
            if ttl:
                await self._wait_for_lock(held, address, request.summariser.limits.deadline + _LOCK_SECONDS)
                stored = await self.cache.longest(scope, conv, request.window, ttl)
                if compacted := await self._reuse(request, stored):
                    return compacted
            recipe = await self._run_ladder(request, stored, pointed)
            cached = await self.cache.put(scope, conv, recipe, ttl)
        if compacted := await in_thread(self._applied, request, recipe, cached.pointer):
            return replace(compacted, fresh=True)
        raise CannotFit(request.before)

    async def _wait_for_lock(self, held: AsyncExitStack, address: Address, seconds: float) -> None:
        """Returns with the lock in `held`, or without it once time is up or Redis is down: then we make our own."""
        key, give_up, failures = self.cache.key(address), time.monotonic() + seconds, 0
        try:
            won = await held.enter_async_context(self._locks.hold(key, _LOCK_SECONDS))
        except StoreError:
            return
        while not won and time.monotonic() < give_up and failures < _FAILED_POLLS:
            await asyncio.sleep(_POLL_SECONDS)
            try:
                with TimeBudget(_POLL_SECONDS):  # its own, or a long wait would leave the request none for Redis
                    won = await held.enter_async_context(self._locks.hold(key, _LOCK_SECONDS))
                failures = 0
            except StoreError:
                failures += 1

    async def _for_client(self, request: FitRequest, pointed: CachedRecipe | None) -> Compacted:
        """Nothing is stored, since the client will not send this history again."""
        if split := await in_thread(split_message, request.conv, self._tokens, request.room):
            summary = await self._summary(request, split.unread, None)
            conv = await in_thread(split.joined, summary, self._tokens)
            if (after := await in_thread(conv.total, self._tokens)) <= request.room:
                rung, variant = "summary" if summary else "continuation", conv.digest(split.index)
                details = CompactionDetails(method=rung, masked=1, kept=len(conv.items) - conv.lead - 1)
                return Compacted(conv, request.before, after, variant=variant, rung=rung, details=details)
            request.conv = conv
        if compacted := await in_thread(self._applied, request, await self._run_ladder(request, pointed), ""):
            return compacted
        raise CannotFit(request.before)

    async def _run_ladder(self, request: FitRequest, *earlier: CachedRecipe | None) -> Recipe:
        """The first rung that fits. It builds on whichever of `earlier` has summarised the most."""
        summary, summarised = max(
            (_summary_for(request, each) for each in earlier), key=lambda found: (found[1], bool(found[0]))
        )
        ladder = await in_thread(
            Ladder,
            request.conv,
            self._tokens,
            window=request.window,
            limit=request.room,
            earlier=summary,
            summarised=summarised,
            passages=request.passages,
            whole_window=request.whole_window,
        )
        # A mask would leave output out of the client's own summary unread.
        masks_first = not (request.whole_window or ladder.is_summary_due)
        recipe = await in_thread(lambda: ladder.with_tools_cut() or (ladder.masked() if masks_first else None))
        if recipe:
            return recipe
        if ladder.unread and (summary := await self._summary(request, ladder.unread, ladder.earlier)):
            return await in_thread(ladder.summarised, summary)
        return await in_thread(lambda: (None if masks_first else ladder.masked()) or ladder.continued())

    async def _summary(self, request: FitRequest, items: Sequence[Item], earlier: Summary | None) -> Summary | None:
        try:
            return await request.summariser.condense(items, earlier)
        except SummaryFailed as error:
            log.warning("No summary for a compaction in combo %s: %s", request.scope.combo, error)
            if request.ahead and isinstance(error, DeadlinePassed):  # nothing is stored, so a later turn tries again
                raise CannotFit(request.before) from None
        except Exception as error:  # the top of a background task, and the next rung needs no summary
            report_internal_error("summarising a history", error, request.scope.combo)
        return None
