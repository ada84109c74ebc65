"""All that is known about one request while it is served, and the one read from Redis that starts it."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from random import random

from litellm_context_relay.accounts.ledger import Route
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.errors import StoreError, UnreadableRequest
from litellm_context_relay.parts import Parts
from litellm_context_relay.records import Json, Scope
from litellm_context_relay.relay.ports import Request, Upstream
from litellm_context_relay.replay import Bound
from litellm_context_relay.routing.decide import Decision, decide
from litellm_context_relay.routing.facts import Ask
from litellm_context_relay.sessions.estimate import Estimate, estimate
from litellm_context_relay.sessions.identity import identify
from litellm_context_relay.sessions.threads import Session
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.waiting import Patience
from litellm_context_relay.tokens import Tokens
from litellm_context_relay.wire import Conversation, read

log = logging.getLogger(__name__)

_INLINE_ITEMS = 1000
"""A longer history is read in a thread, so that it does not hold up other requests."""


@dataclass(slots=True)
class Talk:
    """The conversation of a request on one of the three APIs."""

    conv: Conversation
    session: Session
    bound: Bound
    size: Estimate


@dataclass(slots=True)
class Context:
    parts: Parts
    request: Request
    upstream: Upstream
    patience: Patience
    settings: ComboSettings
    ask: Ask = field(default_factory=Ask)
    talk: Talk | None = None
    """None for other call types, and for a history that we cannot read."""

    def decide(self, ask: Ask | None = None) -> Decision:
        candidates = self.parts.ledger.candidates(self.request.routes)
        return decide(candidates, ask or self.ask, self.settings, self.parts.clock())

    def route(self, account: str) -> Route:
        return next(route for route in self.request.routes if route.account.id == account)

    async def send(self, batch: Batch) -> bool:
        """Whether Redis took all of it."""
        try:
            with self.patience:
                await self.parts.link.send(batch)
        except StoreError:
            return False
        return True

    async def refresh_accounts(self, routes: Sequence[Route]) -> None:
        batch = Batch()
        take = self.parts.ledger.read(batch, routes)
        with suppress(StoreError):
            await self.parts.link.send(batch)
            take()

    async def load(self) -> None:
        """Reads the accounts, the orders, the session and the owners of its state in one round trip."""
        parts, request, batch = self.parts, self.request, Batch()
        conv, least = None, None
        try:
            conv = await asyncio.to_thread(_conversation, request) if _is_huge(request.body) else _conversation(request)
        except UnreadableRequest as error:
            least = error.tokens
            log.warning("context-relay: a request to %s is routed but not read, because %s", request.combo, error)
        take_accounts = parts.ledger.read(batch, request.routes)
        identity = identify(request.headers, request.body)
        use = parts.orders.read_session_use(batch, identity.session, request.combo) if identity else None
        accounts_and_orders = len(batch)
        if conv:
            find_session = parts.threads.lookup(batch, request.caller, request.combo, identity, conv)
            scope = Scope(request.caller, request.combo, identity.session if identity else "")
            lookup = parts.replay.lookup(batch, scope, conv)
        whole = await self.send(batch)
        if whole or all(slot.answered for slot in batch.slots[:accounts_and_orders]):
            take_accounts()
        ordered = (use.value if use else None) or parts.ledger.orders.use.get(request.combo)
        self.ask = Ask(modes=request.modes, tokens=least, ordered=ordered, roll=random())
        if conv:
            session, bound = find_session(whole), await parts.replay.resolve(lookup)
            self.talk = Talk(conv, session, bound, await estimate(conv, session.thread.anchor, parts.tokens))
            self.ask = _with_conversation(self.ask, self.talk, parts.tokens)


def _is_huge(body: Json) -> bool:
    history = body.get("messages") or body.get("input")
    return isinstance(history, list) and len(history) > _INLINE_ITEMS


def _conversation(request: Request) -> Conversation | None:
    if request.api is None:
        return None
    conv = read(request.api, request.body)
    conv.prefix(len(conv.items))  # hashed now, before LiteLLM can change an item in place
    return conv


def _with_conversation(ask: Ask, talk: Talk, counter: Tokens) -> Ask:
    conv, thread, bound = talk.conv, talk.session.thread, talk.bound
    by_id = bool(conv.body.get("previous_response_id"))
    # A chain's request holds only its new items.
    tokens = bound.tokens + conv.size(counter) if by_id and bound.tokens else talk.size.tokens
    return replace(
        ask,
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
