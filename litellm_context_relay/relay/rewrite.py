"""Rewrites a request with what is stored: the history behind its ids, its compaction and its handoff."""

from dataclasses import replace

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.compaction.service import Compacted
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Json
from litellm_context_relay.handoff.delivery import NO_DELIVERY, Delivery, may_have_handoff
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.rewritten import Rewritten, for_account, is_bridged
from litellm_context_relay.relay.shorten import Shortener
from litellm_context_relay.relay.snapshot import History, Snapshot, with_needs
from litellm_context_relay.replay.owned import references_in
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.failures import SentSize
from litellm_context_relay.routing.state import FailoverState
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.sessions.estimate import estimate
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.apis import FORMATS

_LARGEST_SCALE = 4
_ANY_ACCOUNT = Account("a fallback", group="", provider="", model="")


def has_stored_parts(snapshot: Snapshot, decision: Decision, pick: Verdict) -> bool:
    """Whether the request for the pick may need a `Rewriter`. On most turns it does not."""
    if (history := snapshot.history) is None:
        return False
    is_compacted = decision.compact or history.session.thread.compacted_on is not None
    return is_compacted or history.bound.chained or may_have_handoff(history.session, pick.id)


class Rewriter:
    """Rewrites one request for each account that it is tried on, and reads what that needs only once."""

    def __init__(self, context: TurnContext, history: History) -> None:
        self._context, self._history, self._bound = context, history, history.bound.copy()
        self.shortener = Shortener(context, history)
        self._deliveries: dict[str, Delivery] = {}
        self._counted = history.size.counted
        """Our own count of the history that `Demand.tokens` estimates."""

    @property
    def whole(self) -> Conversation:
        """The request, with the stored part of its history in it if `replay` has found that."""
        return self._bound.replayed or self._history.conv

    async def look_up(self, decision: Decision, pick: Verdict, state: FailoverState) -> Demand:
        """Reads the stored history and the handoff that the pick would be sent, and adds them to the demand."""
        context, bound, session, demand = self._context, self._bound, self._history.session, state.demand
        if bound.replayed is None and self._needs_replay(decision, pick, state):
            if await self.replay():
                tokens = max(demand.tokens or 0, self._counted - self.whole.media_tokens)
                demand = with_needs(replace(demand, tokens=tokens), self.whole, session, context.pool)
            demand = replace(demand, readers=bound.readers(route.account for route in context.request.routes))
            if bound.pinned and bound.owner != pick.id:
                return replace(demand, chain_owner=bound.owner, pinned=bound.pinned)
        if pick.id in self._deliveries or demand.is_detour or not context.takes_handoffs:
            return demand
        delivery = self._deliveries[pick.id] = await context.services.handoff_delivery.find(
            session, self.whole, self._history.conv.previous_id, pick.id, context.settings
        )
        if delivery.handoff is None:
            return demand
        tokens = context.services.tokens.count(delivery.handoff.text)
        return replace(demand, handoff_tokens={**demand.handoff_tokens, pick.id: tokens})

    async def rewrite(self, decision: Decision, pick: Verdict, state: FailoverState) -> Rewritten:
        """Call `look_up` first. Raises CannotFit."""
        replayed = self._bound.replayed is not None and self._needs_replay(decision, pick, state)
        conv, size = self.whole if replayed else self._history.conv, SentSize(state.demand.tokens or 0, self._counted)
        compaction, found = None, self._deliveries.get(pick.id, NO_DELIVERY)
        if decision.compact or self._stays_compacted(pick):
            short = await self.shorten(pick, state, state.demand.handoff_tokens.get(pick.id, 0))
            conv, size = short.conversation, SentSize(int(short.after * self._scale(pick.id, state)), short.after)
            compaction = short if short.variant else None  # a full count may show that it fits as it is
        draft = Rewritten(conv, size, conv, self._bound, found.handoff, found.is_gone, compaction, replayed=replayed)
        return for_account(self._context, draft, pick, state)

    async def replay(self) -> bool:
        """Puts the stored history in the place of the ids that name it. False if there is none."""
        services, bound = self._context.services, self._bound
        if bound.replayed is None and bound.chained and (whole := await services.replay.history(bound)):
            self._counted = (await estimate(whole, None, services.tokens)).counted
        return bound.replayed is not None

    async def for_fallback(self) -> Json:
        """The history without our notices, and in the place of its id, which another group could not look up."""
        conv, field = self._history.conv, FORMATS[self._history.conv.api].history_field
        if await self.replay():
            conv = self._context.services.replay.clean(self._bound, self.whole, _ANY_ACCOUNT, "")
            return {field: conv.body[field], "previous_response_id": None}
        return {field: conv.body[field]} if self._context.settings.notify and field in conv.body else {}

    async def shorten(self, pick: Verdict, state: FailoverState, reserved: int, *, ahead: bool = False) -> Compacted:
        """The whole history in the pick's room, less `reserved` tokens. Raises CannotFit."""
        if pick.room is None or self._has_hidden_history:
            raise CannotFit(state.demand.tokens or 0)
        conv, scale, sure = self.whole, self._scale(pick.id, state), state.demand.sure_tokens(pick.id)
        if conv.media_tokens and sure < self._counted:  # our guess at them is unproved, or has proved too high
            conv = conv.with_media_tokens(sure - (self._counted - conv.media_tokens))
        additions = not state.correction(pick.id).without_additions
        return await self.shortener.shorten(
            conv, pick.id, pick.room, state.demand, scale=scale, reserved=reserved, ahead=ahead, additions=additions
        )

    def _stays_compacted(self, pick: Verdict) -> bool:
        """Undoing a compaction costs the prompt cache, and the history is about to outgrow the window anyway."""
        is_there = pick.id == self.shortener.compacted_on and self.shortener.is_allowed and pick.room is not None
        return is_there and pick.fits and not self._has_hidden_history

    @property
    def _has_hidden_history(self) -> bool:
        """A part of the history is only pointed to, so a compaction would drop it unread."""
        if self._bound.replayed is None:
            return self._bound.chained
        return bool(references_in(self.whole.raws))

    def _needs_replay(self, decision: Decision, pick: Verdict, state: FailoverState) -> bool:
        if not self._bound.chained:
            return False
        if decision.compact or state.correction(pick.id).strip_all_state or is_bridged(self._context, pick, state):
            return True
        return self._bound.needs_history(pick.candidate.account)

    def _scale(self, account: str, state: FailoverState) -> float:
        """The account's tokens for each of ours."""
        thread = self._history.session.thread
        if thread.compaction and thread.account == account:
            scale = thread.scale
        else:
            scale = (state.demand.tokens or 0) / max(self._counted, 1)
        return min(max(scale, state.correction(account).scale, 1), _LARGEST_SCALE)
