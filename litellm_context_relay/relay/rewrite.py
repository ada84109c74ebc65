"""A copy of the request for one account: replayed, compacted, with its handoff, and without foreign state."""

from dataclasses import dataclass, replace

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.compaction.service import Compacted
from litellm_context_relay.core.digest import digest
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.handoff.delivery import HandoffText
from litellm_context_relay.relay.context import History, TurnContext
from litellm_context_relay.relay.summary_models import RequestSummariser
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.failures import FailoverState, SentSize
from litellm_context_relay.routing.fit import Room, output_room
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.sessions.estimate import estimate
from litellm_context_relay.wire import Conversation, add_system_text, lower_output_limit

_LARGEST_SCALE = 4


@dataclass(frozen=True, slots=True)
class Rewritten:
    """The request as one account gets it."""

    conv: Conversation
    size: SentSize
    handoff: HandoffText | None = None
    compaction: Compacted | None = None
    replayed: bool = False
    variant: str = ""
    """Names the way in which earlier text was changed, since thinking is signed over that text."""

    @property
    def is_text_only(self) -> bool:
        """Our count of anything else is a rough guess, from which no limit should be learned."""
        return self.conv.needs.isdisjoint({"images", "files", "audio"})


class Rewriter:
    """Rewrites one request for each account that it is tried on, and reads what that needs only once."""

    def __init__(self, context: TurnContext, history: History) -> None:
        self._context, self._history = context, history
        self._replayed: Conversation | None = None
        self._handoffs: dict[str, HandoffText | None] = {}
        self._counted = history.size.counted
        """Our own count of the history that `Demand.tokens` estimates."""
        self.has_compacted = False

    @property
    def may_compact(self) -> bool:
        return self._context.settings.compaction and not self._context.request.verbatim

    @property
    def whole(self) -> Conversation:
        """The request, with the stored part of its history in it if `replay` has found that."""
        return self._replayed or self._history.conv

    async def look_up(self, decision: Decision, pick: Verdict, state: FailoverState) -> Demand:
        """Reads the stored history and the handoff that the pick would be sent, and adds them to the demand."""
        demand, bound = state.demand, self._history.bound
        if self._replayed is None and self._needs_replay(decision, pick, state):
            if await self.replay():
                demand = replace(demand, tokens=max(demand.tokens or 0, self._counted), needs=self.whole.needs)
            elif bound.pinned and bound.owner != pick.id:
                return replace(demand, chain_owner=bound.owner, pinned=bound.pinned)
        if pick.id in self._handoffs or demand.is_detour or not self._context.takes_handoffs:
            return demand
        services, history = self._context.services, self._history
        handoff = await services.handoff_delivery.text_for(
            history.session, history.conv, pick.id, self._context.settings
        )
        self._handoffs[pick.id] = handoff
        if handoff is None:
            return demand
        return replace(demand, handoff_tokens={**demand.handoff_tokens, pick.id: services.tokens.count(handoff.text)})

    async def rewrite(self, decision: Decision, pick: Verdict, state: FailoverState) -> Rewritten:
        """Call `look_up` first. Raises CannotFit."""
        context, demand, correction = self._context, state.demand, state.correction(pick.id)
        replayed = self._replayed is not None and self._needs_replay(decision, pick, state)
        conv, tokens = self.whole if replayed else self._history.conv, demand.tokens or 0
        handoff = None if correction.without_handoff else self._handoffs.get(pick.id)
        handoff_tokens, compaction = demand.handoff_tokens.get(pick.id, 0), None

        if decision.compact and pick.room:
            result = await self.compact(pick.id, pick.room, handoff_tokens, state, background=False)
            conv, tokens = result.conversation, int(result.after * self._scale(pick.id, state))
            compaction = result if result.variant else None  # by a full count it may fit as it is
            self.has_compacted |= compaction is not None
        if handoff:
            conv = add_system_text(conv, handoff.text)

        variant = (
            digest(f"{compaction and compaction.variant}|{handoff and handoff.text}") if compaction or handoff else ""
        )
        account, bound = pick.candidate.account, self._history.bound
        conv = context.services.replay.clean(bound, conv, account, variant, thorough=correction.strip_all_state)

        tokens += handoff_tokens
        limits = filter(None, (output_room(pick.candidate, tokens, context.settings), correction.output_limit))
        if conv.output_limit and (most := min(limits, default=conv.output_limit)) < conv.output_limit:
            conv = lower_output_limit(conv, most)
        size = SentSize(tokens, handoff_tokens, compaction.after if compaction else None, conv.output_limit)
        return Rewritten(conv, size, handoff, compaction, replayed, variant)

    def has_more_state(self, account: Account, sent: Rewritten) -> bool:
        """Whether the request still holds something that the account could be refusing as another's."""
        bound, replay = self._history.bound, self._context.services.replay
        changes = replay.clean(bound, sent.conv, account, sent.variant, thorough=True) is not sent.conv
        return changes or (bound.chained and not sent.replayed and not bound.pinned)

    async def replay(self) -> bool:
        """Puts the stored history in the place of a response id or a compaction item. False if there is none."""
        services, bound = self._context.services, self._history.bound
        if self._replayed is None and bound.chained:
            self._replayed = await services.replay.history(bound)
            if self._replayed:
                self._counted = (await estimate(self._replayed, None, services.tokens)).counted
        return self._replayed is not None

    async def compact(
        self, account: str, room: Room, reserved: int, state: FailoverState, *, background: bool
    ) -> Compacted:
        """The whole history in the account's room, less `reserved` tokens. Raises CannotFit."""
        context, session, scale = self._context, self._history.session, self._scale(account, state)
        if not self.may_compact or (self._history.bound.chained and self._replayed is None):
            raise CannotFit(state.demand.tokens or 0)
        return await context.services.compactions.fit(
            session.scope,
            self.whole,
            window=int(room.window / scale),
            limit=int(room.limit / scale) - reserved,
            summariser=RequestSummariser(context, state.demand, background=background),
            pointer=session.thread.compaction,
            ttl=context.history_ttl,
        )

    def _needs_replay(self, decision: Decision, pick: Verdict, state: FailoverState) -> bool:
        bound = self._history.bound
        return bound.chained and (
            decision.compact or state.correction(pick.id).strip_all_state or bound.needs_history(pick.candidate.account)
        )

    def _scale(self, account: str, state: FailoverState) -> float:
        """The account's tokens for each of ours."""
        thread = self._history.session.thread
        if thread.compaction and thread.account == account:
            scale = thread.scale
        else:
            scale = (state.demand.tokens or 0) / max(self._counted, 1)
        return min(max(scale, state.correction(account).scale, 1), _LARGEST_SCALE)
