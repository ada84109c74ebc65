"""A turn's snapshot together with the means to act on it, and the one read of Redis that makes the snapshot."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from random import random

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import Use
from litellm_context_relay.accounts.pool import Pool
from litellm_context_relay.compaction.client_requests import is_client_compaction
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.records import Json, Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.relay.ports import Request, Upstream
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.snapshot import History, Snapshot, with_needs
from litellm_context_relay.relay.way_back import open_way_back
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.sessions.estimate import estimate
from litellm_context_relay.sessions.identity import identify
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.wire import Conversation, read
from litellm_context_relay.wire.joining.notices import without_notices

log = logging.getLogger(__name__)

_INLINE_ITEMS = 1000
"""A longer history is read in a thread, so that it does not hold up other requests."""


@dataclass(frozen=True)
class TurnContext(Snapshot):
    """What the steps that call Redis or a model are given. Pure steps take only the `Snapshot`."""

    services: Services
    upstream: Upstream
    budget: TimeBudget

    async def send(self, batch: Batch) -> bool:
        """Sends within the request's time budget, and says whether Redis took all of it."""
        with self.budget:
            return await self.services.redis.try_to_send(batch)

    async def claim(self, route: Route, use: Use, usable: float) -> bool:
        """Whether the share `usable` of the account's declared quota lets a call in. It is then counted."""
        if not route.declared:
            return True
        batch = Batch()
        granted = self.services.tracker.claim(batch, route, use, usable)
        await self.services.redis.try_to_send(batch)
        return granted()

    async def pool_after_reading(self, routes: Sequence[Route]) -> Pool:
        with self.budget:
            await self.services.refresh_accounts(routes)
        return self.services.tracker.pool(self.pool.ranking)


async def load(services: Services, request: Request, upstream: Upstream, budget: TimeBudget) -> TurnContext:
    """Reads the accounts, the orders, the session and the owners of its state in one round trip."""
    tracker, combo, batch = services.tracker, request.combo, Batch()
    settings = services.settings.for_combo(combo)
    conv, least_tokens = await _read_request(request, has_notices=settings.notify and not request.verbatim)
    ranking = tracker.ranking(request.routes)
    identity = identify(request.headers, request.body, request.sender.end_user)
    # Where LiteLLM picks, any account may be its choice.
    routes = request.routes if request.other_strategy else tracker.worth_reading(combo, ranking)
    take_accounts = tracker.read(batch, routes)
    session_order = services.orders.read_session_use(batch, identity.session, combo) if identity.session else None
    accounts_and_orders = list(batch.commands)
    if conv:
        scope = Scope(request.caller, combo, identity.session, request.redacted, services.clock())
        find_session = services.sessions.lookup(batch, scope, identity, conv)
        find_bound = services.replay.lookup(batch, scope, conv)
    answered = await services.redis.try_to_send(batch)
    if answered or all(command.answered for command in accounts_and_orders):
        take_accounts()
    pool, history = tracker.pool(ranking), None
    preferred = (session_order.value if session_order else None) or tracker.orders.use.get(combo)
    observing = services.is_observing(combo)
    demand = Demand(
        modes=request.modes, sender_ids=request.sender.ids, roll=random(), tokens=least_tokens, preferred=preferred
    )
    if conv:
        session, bound = find_session(answered), find_bound()
        history = History(conv, session, bound, await estimate(conv, session.thread.anchor, services.tokens))
        demand = with_needs(_with_history(demand, history, request, settings, services), conv, session, pool)
    if demand.home and demand.home not in ranking.routes:
        demand = replace(demand, home_over_budget=bool(await services.over_budget_until(demand.home)))
    just_read = frozenset([route.account.id for route in routes])
    return TurnContext(request, settings, observing, pool, just_read, history, demand, services, upstream, budget)


async def _read_request(request: Request, *, has_notices: bool) -> tuple[Conversation | None, int | None]:
    """The conversation or, where it is past our limits, the least that it can count."""
    reading = partial(_conversation, request, has_notices)
    try:
        return await in_thread(reading) if _is_huge(request.body) else reading(), None
    except UnreadableRequest as error:
        log.warning("context-relay: a request to %s is routed but not read, because %s", request.combo, error)
        return None, error.tokens


def _is_huge(body: Json) -> bool:
    items = body.get("messages") or body.get("input")
    return isinstance(items, list) and len(items) > _INLINE_ITEMS


def _conversation(request: Request, has_notices: bool) -> Conversation | None:
    if request.api is None:
        return None
    conv = read(request.api, request.body)
    conv = without_notices(conv) if has_notices else conv
    conv.prefix(len(conv.items))  # hashed now, before LiteLLM can change an item in place
    return conv


def _with_history(
    demand: Demand, history: History, request: Request, settings: ComboSettings, services: Services
) -> Demand:
    conv, thread, bound = history.conv, history.session.thread, history.bound
    # One odd reply must not keep a session off its account for good, unless a compaction there rests on it.
    is_recent = services.clock() - thread.ceilings_at < settings.recheck_after
    ceilings = {
        account: most for account, most in thread.ceilings.items() if is_recent or account == thread.compacted_on
    }
    earlier = bound.tokens if conv.previous_id else None  # a chain's request holds only its new items
    return replace(
        demand,
        tokens=earlier + conv.size(services.tokens) if earlier else history.size.tokens,
        guessed=conv.media_tokens if earlier else history.size.guessed,
        output_limit=conv.output_limit,
        whole_window=is_client_compaction(conv, request.headers),
        ceilings=ceilings,
        home=thread.account or bound.owner,
        since=thread.since,
        at_user_turn=not conv.in_tool_loop,
        avoid=thread.avoid,
        broke_twice=thread.broke_twice,
        way_back=open_way_back(thread, settings, services.clock()),
        chain_owner=bound.owner if conv.previous_id or bound.pinned else None,
        pinned=bound.pinned,
        readers=bound.readers(route.account for route in request.routes),
    )
