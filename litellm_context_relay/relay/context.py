"""What is known about a request when its turn begins, and the one read from Redis that finds it out."""

import logging
from dataclasses import dataclass, field, replace
from random import random
from secrets import token_hex

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import Use
from litellm_context_relay.accounts.health import Health, health
from litellm_context_relay.adapting import essential_needs, reduce
from litellm_context_relay.compaction import is_client_compaction
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.digest import digest
from litellm_context_relay.core.errors import StoreError, UnreadableRequest
from litellm_context_relay.core.records import ANONYMOUS, Failure, Json, Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.relay.ports import Request, Upstream
from litellm_context_relay.relay.services import Services
from litellm_context_relay.replay import BoundState
from litellm_context_relay.routing.decide import Decision, decide
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.sessions.estimate import Estimate, estimate
from litellm_context_relay.sessions.identity import identify
from litellm_context_relay.sessions.session import Session
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.store.sealing import can_seal
from litellm_context_relay.wire import Conversation, read

log = logging.getLogger(__name__)

_INLINE_ITEMS = 1000
"""A longer history is read in a thread, so that it does not hold up other requests."""


@dataclass(frozen=True, slots=True)
class History:
    """The conversation in a request to one of the three APIs, with what is stored about it."""

    conv: Conversation
    session: Session
    bound: BoundState
    size: Estimate
    session_before: Session
    """As it was before this turn was stored."""

    @property
    def follows_last_reply(self) -> bool:
        return bool(self.conv.previous_id) and digest(self.conv.previous_id) == self.session_before.thread.response


@dataclass(slots=True)
class TurnContext:
    """What every step of a turn reads. Only `load` changes it."""

    services: Services
    request: Request
    upstream: Upstream
    budget: TimeBudget
    settings: ComboSettings = field(init=False)
    demand: Demand = field(default_factory=Demand)
    """As it is before the first attempt."""
    history: History | None = None
    """None for other call types, and for a history that we cannot read."""
    observing: bool = False

    def __post_init__(self) -> None:
        self.settings = self.services.settings.for_combo(self.request.combo)

    @property
    def is_routed_by_litellm(self) -> bool:
        return self.observing or self.request.other_strategy

    @property
    def history_ttl(self) -> float:
        """How long this request's conversation text may be stored. 0 stores none."""
        return self.settings.history_ttl if self.takes_handoffs and not self.request.unguarded else 0

    @property
    def takes_handoffs(self) -> bool:
        may_store = self.request.caller != ANONYMOUS and (can_seal() or not self.request.redacted)
        return may_store and not (self.is_routed_by_litellm or self.request.verbatim)

    @property
    def session_mark(self) -> str:
        """Tells this request's session from others, where several must agree before an account is blamed."""
        if self.history is None:
            return token_hex(6)
        scope, session = self.history.session.scope, self.history.session
        own = (
            session.identity.end_user
            if session.identity.has_id
            else self.history.conv.prefix(self.history.conv.lead + 1)
        )
        return digest(f"{scope.caller} {scope.session} {own}")[:12]

    async def claim(self, route: Route, use: Use) -> bool:
        """Whether the account's declared quota, if it has one, lets this call in. It is then counted."""
        if not route.declared:
            return True
        batch = Batch()
        granted = self.services.tracker.claim(batch, route, use, self.health(route).usable)
        await self.send(batch)
        return granted()

    def provider_words(self, failure: Failure) -> str:
        """The provider's message, where it may be stored. It can quote the conversation."""
        return failure.message if self.history_ttl and not self.request.redacted else ""

    def health(self, route: Route) -> Health:
        return health(route.account, self.services.tracker.state(route), self.services.clock(), self.demand.sender_ids)

    def with_needs(self, demand: Demand, conv: Conversation) -> Demand:
        """`demand` with the abilities that `conv` needs, and the reductions that the session has needed before."""
        optional: frozenset[str] = frozenset()
        if any(route.account.lacks & conv.needs for route in self.request.routes):
            optional = conv.needs - essential_needs(conv)
        stored = self.history.session.thread.reductions if self.history else {}
        reductions = {account: each for account, each in stored.items() if reduce(conv, each) is not conv}
        return replace(
            demand, needs=conv.needs, optional_needs=optional, reductions={**reductions, **demand.reductions}
        )

    def decide(self, demand: Demand) -> Decision:
        candidates = self.services.tracker.candidates(self.request.routes)
        return decide(candidates, demand, self.settings, self.services.clock())

    def route(self, account: str) -> Route:
        return next(route for route in self.request.routes if route.account.id == account)

    async def send(self, batch: Batch) -> bool:
        """Sends within the request's time budget, and says whether Redis took all of it."""
        try:
            with self.budget:
                await self.services.redis.send(batch)
        except StoreError:
            return False
        return True

    async def load(self) -> None:
        """Reads the accounts, the orders, the session and the owners of its state in one round trip."""
        services, request, batch = self.services, self.request, Batch()
        conv, least_tokens = None, None
        try:
            conv = await in_thread(_conversation, request) if _is_huge(request.body) else _conversation(request)
        except UnreadableRequest as error:
            least_tokens = error.tokens
            log.warning("context-relay: a request to %s is routed but not read, because %s", request.combo, error)
        take_accounts = services.tracker.read(batch, request.routes)
        identity = identify(request.headers, request.body, request.sender.end_user)
        session_order = (
            services.orders.read_session_use(batch, identity.session, request.combo) if identity.session else None
        )
        accounts_and_orders = list(batch.commands)
        if conv:
            scope = Scope(request.caller, request.combo, identity.session, request.redacted, services.clock())
            find_session = services.sessions.lookup(batch, scope, identity, conv)
            lookup = services.replay.lookup(batch, scope, conv)
        answered = await self.send(batch)
        if answered or all(command.answered for command in accounts_and_orders):
            take_accounts()
        preferred = (session_order.value if session_order else None) or services.tracker.orders.use.get(request.combo)
        self.observing = services.tracker.orders.mode(request.combo, self.settings.mode) == "observe"
        self.demand = Demand(
            modes=request.modes, sender_ids=request.sender.ids, roll=random(), tokens=least_tokens, preferred=preferred
        )
        if conv:
            session, bound = find_session(answered), await services.replay.resolve(lookup)
            size = await estimate(conv, session.thread.anchor, services.tokens)
            self.history = History(conv, session, bound, size, replace(session, thread=session.thread.model_copy()))
            self.demand = self.with_needs(_with_history(self, self.history), conv)


def _is_huge(body: Json) -> bool:
    items = body.get("messages") or body.get("input")
    return isinstance(items, list) and len(items) > _INLINE_ITEMS


def _conversation(request: Request) -> Conversation | None:
    if request.api is None:
        return None
    conv = read(request.api, request.body)
    conv.prefix(len(conv.items))  # hashed now, before LiteLLM can change an item in place
    return conv


def _with_history(context: TurnContext, history: History) -> Demand:
    demand, request, counter = context.demand, context.request, context.services.tokens
    conv, thread, bound = history.conv, history.session.thread, history.bound
    by_id = bool(conv.body.get("previous_response_id"))
    # One odd reply must not keep a session off its account for good, unless a compaction there rests on it.
    is_recent = context.services.clock() - thread.ceilings_at < context.settings.recheck_after
    ceilings = {
        account: most for account, most in thread.ceilings.items() if is_recent or account == thread.compacted_on
    }
    # A chain's request holds only its new items.
    tokens = bound.tokens + conv.size(counter) if by_id and bound.tokens else history.size.tokens
    return replace(
        demand,
        tokens=tokens,
        guessed=0 if by_id and bound.tokens else history.size.guessed,
        output_limit=conv.output_limit,
        whole_window=is_client_compaction(conv, request.headers),
        ceilings=ceilings,
        home=thread.account or bound.owner,
        since=thread.since,
        at_user_turn=not conv.in_tool_loop,
        avoid=thread.avoid,
        chain_owner=bound.owner if by_id or bound.pinned else None,
        pinned=bound.pinned,
        readers=bound.readers([route.account for route in request.routes]),
    )
