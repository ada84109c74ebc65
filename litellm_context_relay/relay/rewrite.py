"""A copy of the request for one account. The steps are: replay, compact, reduce, hand off, clean and adapt."""

from dataclasses import dataclass, replace

from litellm_context_relay.accounts.account import Account, Route
from litellm_context_relay.adapting import Reduction, adapt, media_count, reduce
from litellm_context_relay.compaction.service import Compacted
from litellm_context_relay.core.digest import digest
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Failure, Fault, Json
from litellm_context_relay.handoff.delivery import HandoffText
from litellm_context_relay.relay.context import History, TurnContext
from litellm_context_relay.relay.shorten import Shortened, Shortener
from litellm_context_relay.replay.references import references_in
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.failures import MISMATCHES, Remedies, SentSize
from litellm_context_relay.routing.fit import output_room
from litellm_context_relay.routing.state import Correction, FailoverState
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.sessions.estimate import estimate
from litellm_context_relay.wire import Conversation, add_system_text, lower_output_limit
from litellm_context_relay.wire.parameters import OUTPUT_FIELDS

_LARGEST_SCALE = 4
_NO_REDUCTION = Reduction()
_ANY_ACCOUNT = Account("a fallback", group="", provider="", model="")


@dataclass(frozen=True, slots=True)
class Rewritten:
    """The request as one account gets it."""

    conv: Conversation
    size: SentSize
    before_dialect: Conversation
    """`conv` without the changes for the model's dialect. Whatever hashes the history reads this."""
    handoff: HandoffText | None = None
    compaction: Compacted | None = None
    reduction: Reduction | None = None
    """Set if it left something out."""
    replayed: bool = False
    offers_recall: bool = False
    bridge: bool = False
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
        self.shortener = Shortener(context, history)
        self._replayed: Conversation | None = None
        self._handoffs: dict[str, HandoffText | None] = {}
        self._counted = history.size.counted
        """Our own count of the history that `Demand.tokens` estimates."""

    @property
    def whole(self) -> Conversation:
        """The request, with the stored part of its history in it if `replay` has found that."""
        return self._replayed or self._history.conv

    async def look_up(self, decision: Decision, pick: Verdict, state: FailoverState) -> Demand:
        """Reads the stored history and the handoff that the pick would be sent, and adds them to the demand."""
        context, history, demand = self._context, self._history, state.demand
        if self._replayed is None and self._needs_replay(decision, pick, state):
            if await self.replay():
                text = self._counted - self.whole.media_tokens
                demand = context.with_needs(replace(demand, tokens=max(demand.tokens or 0, text)), self.whole)
            demand = replace(demand, readers=history.bound.readers([route.account for route in context.request.routes]))
            if history.bound.pinned and history.bound.owner != pick.id:
                return replace(demand, chain_owner=history.bound.owner, pinned=history.bound.pinned)
        if pick.id in self._handoffs or demand.is_detour or not context.takes_handoffs:
            return demand
        handoff = await context.services.handoff_delivery.text_for(
            history.session, self.whole, history.conv.previous_id, pick.id, context.settings
        )
        self._handoffs[pick.id] = handoff
        if handoff is None:
            return demand
        tokens = context.services.tokens.count(handoff.text)
        return replace(demand, handoff_tokens={**demand.handoff_tokens, pick.id: tokens})

    async def rewrite(self, decision: Decision, pick: Verdict, state: FailoverState) -> Rewritten:
        """Call `look_up` first. Raises CannotFit."""
        context, demand, correction = self._context, state.demand, state.correction(pick.id)
        account, handoff_tokens = pick.candidate.account, demand.handoff_tokens.get(pick.id, 0)

        replayed = self._replayed is not None and self._needs_replay(decision, pick, state)
        short, tokens = Shortened(self.whole if replayed else self._history.conv, self._counted), demand.tokens or 0
        if decision.compact or self._stays_compacted(pick):
            short = await self.shorten(pick, state, handoff_tokens)
            tokens = int(short.counted * self._scale(pick.id, state))

        reduction = demand.reductions.get(pick.id) or Reduction.for_lacks(account.declared_lacks)
        conv = short.conv if reduction == _NO_REDUCTION else reduce(short.conv, reduction)
        is_reduced = conv is not short.conv
        media_left_out = media_count(short.conv) - media_count(conv) if is_reduced else 0

        handoff = None if correction.without_handoff else self._handoffs.get(pick.id)
        conv = add_system_text(conv, handoff.text) if handoff else conv

        variant = _variant(short.variant, handoff, media_left_out)
        conv = context.services.replay.clean(
            self._history.bound, conv, account, variant, thorough=correction.strip_all_state
        )

        added = handoff_tokens + short.recall_tokens
        sure = tokens if short.compaction else demand.sure_tokens(pick.id)
        conv = _with_output_limit(conv, output_room(pick.candidate, sure + added, context.settings), correction)

        bridge = self._is_bridged(pick, state)
        return Rewritten(
            conv=conv if correction.without_dialect else adapt(conv, account, bridged=bridge),
            size=SentSize(
                tokens + added, short.counted + added, added, short.compaction is not None, conv.output_limit
            ),
            before_dialect=conv,
            handoff=handoff,
            compaction=short.compaction,
            reduction=reduction if is_reduced else None,
            replayed=replayed,
            offers_recall=short.offers_recall,
            bridge=bridge,
            variant=variant,
        )

    def remedies(self, route: Route, sent: Rewritten, failure: Failure) -> Remedies:
        """The other forms of a failed request that would really differ from it."""
        return Remedies(
            strip_state=failure.fault is Fault.FOREIGN_STATE and self._has_more_state(route, sent),
            bridge=not sent.bridge and self._context.upstream.can_bridge(route),
            drop_dialect=sent.conv is not sent.before_dialect,
            drop_additions=sent.size.added > 0,
            reduction=_tighter_reduction(route, sent, failure),
        )

    async def replay(self) -> bool:
        """Puts the stored history in the place of a response id or a compaction item. False if there is none."""
        services, bound = self._context.services, self._history.bound
        if self._replayed is None and bound.chained:
            self._replayed = await services.replay.history(bound)
            if self._replayed:
                self._counted = (await estimate(self._replayed, None, services.tokens)).counted
        return self._replayed is not None

    async def for_fallback(self) -> Json:
        """The stored history in the place of its id, which another group could not look up."""
        if not await self.replay():
            return {}
        conv = self._context.services.replay.clean(self._history.bound, self.whole, _ANY_ACCOUNT, "")
        return {"input": conv.body["input"], "previous_response_id": None}

    async def shorten(self, pick: Verdict, state: FailoverState, reserved: int, *, ahead: bool = False) -> Shortened:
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
        shortener = self.shortener
        is_there = pick.id == shortener.compacted_on and shortener.is_allowed and pick.room is not None
        return is_there and pick.fits and not self._has_hidden_history

    @property
    def _has_hidden_history(self) -> bool:
        """A part of the history is only pointed to, so a compaction would drop it unread."""
        if self._replayed is None:
            return self._history.bound.chained
        return bool(references_in(item.raw for item in self._replayed.items))

    def _is_bridged(self, pick: Verdict, state: FailoverState) -> bool:
        limits, route = pick.candidate.state.limits, self._context.route
        is_chat_only = state.correction(pick.id).bridge or (limits is not None and limits.chat_only)
        return is_chat_only and self._context.upstream.can_bridge(route(pick.id))

    def _needs_replay(self, decision: Decision, pick: Verdict, state: FailoverState) -> bool:
        bound = self._history.bound
        if not bound.chained:
            return False
        is_changed = decision.compact or state.correction(pick.id).strip_all_state or self._is_bridged(pick, state)
        return is_changed or bound.needs_history(pick.candidate.account)

    def _has_more_state(self, route: Route, sent: Rewritten) -> bool:
        """Whether the request still holds something that the account could be refusing as another's."""
        bound, replay, conv = self._history.bound, self._context.services.replay, sent.before_dialect
        changes = replay.clean(bound, conv, route.account, sent.variant, thorough=True) is not conv
        return changes or (bound.chained and not sent.replayed and not bound.pinned)

    def _scale(self, account: str, state: FailoverState) -> float:
        """The account's tokens for each of ours."""
        thread = self._history.session.thread
        if thread.compaction and thread.account == account:
            scale = thread.scale
        else:
            scale = (state.demand.tokens or 0) / max(self._counted, 1)
        return min(max(scale, state.correction(account).scale, 1), _LARGEST_SCALE)


def _with_output_limit(conv: Conversation, room: int | None, correction: Correction) -> Conversation:
    """Lowers the output limit. A request without one gets one only once LiteLLM's default has been refused."""
    if correction.output_limit and not conv.output_limit:
        conv = conv.with_fields(**{OUTPUT_FIELDS[conv.api][-1]: correction.output_limit})
    most = min(filter(None, (room, correction.output_limit)), default=None)
    return lower_output_limit(conv, most) if most else conv


def _variant(compaction: str, handoff: HandoffText | None, media_left_out: int) -> str:
    if not (compaction or handoff or media_left_out):
        return ""
    # Stored thinking is matched by this very text, so its form must not change between releases.
    return digest(f"{compaction or None}|{handoff and handoff.text}{media_left_out or ''}")


def _tighter_reduction(route: Route, sent: Rewritten, failure: Failure) -> Reduction | None:
    """What the refusal asks to leave out or, if it does not say, what the model is thought to lack."""
    if failure.fault in (Fault.UNSUPPORTED, Fault.UNEXPLAINED):
        tighter = Reduction.for_lacks(route.account.lacks)
    elif failure.fault in MISMATCHES:
        tighter = (sent.reduction or _NO_REDUCTION).after(failure, sent.before_dialect)
    else:
        return None
    return tighter if reduce(sent.before_dialect, tighter) is not sent.before_dialect else None
