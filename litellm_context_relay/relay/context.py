"""All that is known about one request while it is served, and the one read from Redis that starts it."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from random import random

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.errors import StoreError, UnreadableRequest
from litellm_context_relay.core.records import Json, Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.relay.ports import Request, Upstream
from litellm_context_relay.relay.services import Services
from litellm_context_relay.replay import BoundState
from litellm_context_relay.routing.decide import Decision, decide
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.sessions.estimate import Estimate, estimate
from litellm_context_relay.sessions.finder import Session
from litellm_context_relay.sessions.identity import identify
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.wire import Conversation, read

log = logging.getLogger(__name__)

_INLINE_ITEMS = 1000
"""A longer history is read in a thread, so that it does not hold up other requests."""


@dataclass(slots=True)
class Talk:
    """The conversation of a request on one of the three APIs."""

    conv: Conversation
    session: Session
    bound: BoundState
    size: Estimate


@dataclass(slots=True)
class Context:
    services: Services
    request: Request
    upstream: Upstream
    time_budget: TimeBudget
    settings: ComboSettings
    demand: Demand = field(default_factory=Demand)
    talk: Talk | None = None
    """None for other call types, and for a history that we cannot read."""

    def decide(self, demand: Demand | None = None) -> Decision:
        candidates = self.services.tracker.candidates(self.request.routes)
        return decide(candidates, demand or self.demand, self.settings, self.services.clock())

    def route(self, account: str) -> Route:
        return next(route for route in self.request.routes if route.account.id == account)

    async def send(self, batch: Batch) -> bool:
        """Whether Redis took all of it."""
        try:
            with self.time_budget:
                await self.services.redis.send(batch)
        except StoreError:
            return False
        return True

    async def refresh_accounts(self, routes: Sequence[Route]) -> None:
        batch = Batch()
        take = self.services.tracker.read(batch, routes)
        with suppress(StoreError):
            await self.services.redis.send(batch)
            take()

    async def load(self) -> None:
        """Reads the accounts, the orders, the session and the owners of its state in one round trip."""
        services, request, batch = self.services, self.request, Batch()
        conv, least = None, None
        try:
            conv = await in_thread(_conversation, request) if _is_huge(request.body) else _conversation(request)
        except UnreadableRequest as error:
            least = error.tokens
            log.warning("context-relay: a request to %s is routed but not read, because %s", request.combo, error)
        take_accounts = services.tracker.read(batch, request.routes)
        identity = identify(request.headers, request.body)
        use = services.orders.read_session_use(batch, identity.session, request.combo) if identity else None
        accounts_and_orders = len(batch)
        if conv:
            find_session = services.sessions.lookup(batch, request.caller, request.combo, identity, conv)
            scope = Scope(request.caller, request.combo, identity.session if identity else "")
            lookup = services.replay.lookup(batch, scope, conv)
        whole = await self.send(batch)
        if whole or all(slot.answered for slot in batch.slots[:accounts_and_orders]):
            take_accounts()
        ordered = (use.value if use else None) or services.tracker.orders.use.get(request.combo)
        self.demand = Demand(modes=request.modes, tokens=least, ordered=ordered, roll=random())
        if conv:
            session, bound = find_session(whole), await services.replay.resolve(lookup)
            self.talk = Talk(conv, session, bound, await estimate(conv, session.thread.anchor, services.tokens))
            self.demand = _with_conversation(self.demand, self.talk, services.tokens)


def _is_huge(body: Json) -> bool:
    history = body.get("messages") or body.get("input")
    return isinstance(history, list) and len(history) > _INLINE_ITEMS


def _conversation(request: Request) -> Conversation | None:
    if request.api is None:
        return None
    conv = read(request.api, request.body)
    conv.prefix(len(conv.items))  # hashed now, before LiteLLM can change an item in place
    return conv


def _with_conversation(demand: Demand, talk: Talk, counter: TokenCounter) -> Demand:
    conv, thread, bound = talk.conv, talk.session.thread, talk.bound
    by_id = bool(conv.body.get("previous_response_id"))
    # A chain's request holds only its new items.
    tokens = bound.tokens + conv.size(counter) if by_id and bound.tokens else talk.size.tokens
    return replace(
        demand,
        needs=conv.needs,
        tokens=tokens,
        ceilings=thread.ceilings,
        home=thread.account or bound.owner,
        since=thread.since,
        at_user_turn=not conv.in_tool_loop,
        avoid=thread.avoid,
        chain_owner=bound.owner if by_id or bound.pinned else None,
        pinned=bound.pinned,
    )
