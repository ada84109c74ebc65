"""A copy of the request for one account: replayed, compacted, with its handoff, and without foreign state."""

from dataclasses import dataclass, replace

from litellm_context_relay.compaction.service import Compacted
from litellm_context_relay.core.digest import digest
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.handoff.delivery import HandoffText
from litellm_context_relay.relay.context import Context, Talk
from litellm_context_relay.relay.summarisers import RequestSummariser
from litellm_context_relay.routing.fit import Room, output_room
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.sessions.estimate import estimate
from litellm_context_relay.wire import Conversation, add_system_text, lower_output_limit

_LARGEST_SCALE = 4


@dataclass(frozen=True, slots=True)
class Outgoing:
    conv: Conversation
    tokens: int
    """Its estimated size."""
    parcel: HandoffText | None = None
    parcel_tokens: int = 0
    fitted: Compacted | None = None
    replayed: bool = False
    variant: str = ""
    """Names the way in which earlier text was changed, since thinking is signed over that text."""


class Shaper:
    def __init__(self, context: Context, talk: Talk) -> None:
        self._context, self._talk = context, talk
        self._whole: Conversation | None = None
        self._parcels: dict[str, HandoffText | None] = {}
        self.counted = talk.size.counted
        """Our own count of the history that `ask.tokens` estimates."""
        self.scales: dict[str, float] = {}
        """By account: its tokens for each of ours, as an overflow has shown."""
        self.output_limits: dict[str, int] = {}
        self.thorough: set[str] = set()
        """Accounts that have refused some of the request's state."""
        self.compacted = False

    @property
    def may_compact(self) -> bool:
        return self._context.settings.compaction and not self._context.request.verbatim

    @property
    def history(self) -> Conversation:
        return self._whole or self._talk.conv

    async def shape(self, pick: Verdict, *, compact: bool, detour: bool) -> Outgoing | None:
        """None means that something came to light which calls for a new decision. Raises CannotFit."""
        context, talk = self._context, self._talk
        account, bound = pick.candidate.account, talk.bound
        replayed = bound.chained and (compact or pick.id in self.thorough or bound.needs_history(account))
        if replayed and self._whole is None:
            if await self.expand():
                return None
            if bound.pinned and bound.owner != pick.id:
                context.demand = replace(context.demand, chain_owner=bound.owner, pinned=bound.pinned)
                return None
            if compact:
                raise CannotFit(context.demand.tokens or 0)
            replayed = False
        if pick.id not in self._parcels and not detour and await self._fetch_parcel(pick.id):
            return None
        conv, parcel = self.history if replayed else talk.conv, self._parcels.get(pick.id)
        parcel_tokens, tokens, fitted = context.demand.extra.get(pick.id, 0), context.demand.tokens or 0, None
        if compact and pick.room:
            fitted = await self.compact(
                pick.id, pick.room, parcel_tokens, current=context.demand.home, background=False
            )
            conv, tokens = fitted.conversation, int(fitted.after * self._scale(pick.id))
            fitted = fitted if fitted.variant else None  # by a full count it may fit as it is
            self.compacted |= fitted is not None
        if parcel:
            conv = add_system_text(conv, parcel.text)
        variant = digest(f"{fitted and fitted.variant}|{parcel and parcel.text}") if fitted or parcel else ""
        conv = context.services.replay.clean(bound, conv, account, variant, thorough=pick.id in self.thorough)
        tokens += parcel_tokens
        if asked := conv.output_limit:
            known = (output_room(pick.candidate, tokens, context.settings), self.output_limits.get(pick.id))
            if (most := min(filter(None, known), default=asked)) < asked:
                conv = lower_output_limit(conv, most)
        return Outgoing(conv, tokens, parcel, parcel_tokens, fitted, replayed, variant)

    def drop_parcel(self, account: str) -> bool:
        """Gives up the handoff, where it alone keeps the request from fitting."""
        had, self._parcels[account] = self._parcels.get(account), None
        self._context.demand = replace(self._context.demand, extra={**self._context.demand.extra, account: 0})
        return had is not None

    async def expand(self) -> bool:
        """Puts the stored history in the place of a response id or a compaction item."""
        context, talk = self._context, self._talk
        if self._whole is None and talk.bound.chained:
            self._whole = await context.services.replay.history(talk.bound)
            if self._whole:
                self.counted = (await estimate(self._whole, None, context.services.tokens)).counted
                tokens = max(context.demand.tokens or 0, self.counted)
                context.demand = replace(context.demand, tokens=tokens, needs=self._whole.needs)
        return self._whole is not None

    async def compact(
        self, account: str, room: Room, reserved: int, *, current: str | None, background: bool
    ) -> Compacted:
        """Raises CannotFit."""
        context, session, scale = self._context, self._talk.session, self._scale(account)
        if not self.may_compact:
            raise CannotFit(context.demand.tokens or 0)
        return await context.services.compactions.fit(
            session.scope,
            self.history,
            window=int(room.window / scale),
            limit=int(room.limit / scale) - reserved,
            summariser=RequestSummariser(context, current, background=background),
            pointer=session.thread.compaction,
            ttl=context.settings.history_ttl,
        )

    def _scale(self, account: str) -> float:
        thread = self._talk.session.thread
        if thread.compaction and thread.account == account:
            scale = thread.scale
        else:
            scale = (self._context.demand.tokens or 0) / max(self.counted, 1)
        return min(max(scale, self.scales.get(account, 1), 1), _LARGEST_SCALE)

    async def _fetch_parcel(self, account: str) -> bool:
        context, talk = self._context, self._talk
        parcel = None
        if not context.request.verbatim:
            parcel = await context.services.handoff_delivery.parcel(talk.session, talk.conv, account, context.settings)
        self._parcels[account] = parcel
        if parcel:
            extra = {**context.demand.extra, account: context.services.tokens.count(parcel.text)}
            context.demand = replace(context.demand, extra=extra)
        return parcel is not None
