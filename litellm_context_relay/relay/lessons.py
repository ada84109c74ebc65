"""What one failed attempt means for the rest of its request."""

from collections import Counter
from dataclasses import replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.relay.context import Context
from litellm_context_relay.relay.ports import AttemptFailed
from litellm_context_relay.relay.shaping import Outgoing, Shaper
from litellm_context_relay.routing.facts import Tried
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.store.batch import Batch

_MOST_CORRECTIONS = 5
"""How often one account gets the same request again in a smaller or cleaner form."""
_FIRST_SHRINK, _LATER_SHRINK = 0.85, 0.6
_RETRYABLE = (Fault.SERVER, Fault.LOCAL_LIMIT)


class Lessons:
    def __init__(self, context: Context, shaper: Shaper | None) -> None:
        self._context, self._shaper = context, shaper
        self._corrections: Counter[str] = Counter()
        self.own_error: tuple[str, AttemptFailed] | None = None
        """The last error that the caller should see as it is, if no account serves, and its account."""
        self.last_account: str | None = None

    @property
    def retryable(self) -> tuple[str, AttemptFailed] | None:
        return self.own_error if self.own_error and self.own_error[1].failure.fault in _RETRYABLE else None

    async def learn(self, pick: Verdict, sent: Outgoing | None, started: float, failed: AttemptFailed) -> bool:
        """False if the request itself is at fault, so that no other attempt is made."""
        context, failure, route, batch = self._context, failed.failure, self._context.route(pick.id), Batch()
        self.last_account = pick.id
        if failure.fault is Fault.LOCAL_LIMIT and await context.services.seats.vacate(pick.id):
            return True
        if failure.fault is Fault.OVERFLOW and failure.limit is None and sent and _is_text(sent):
            context.services.tracker.too_large(batch, route, started, sent.tokens)
        own_key_refused = failure.fault is Fault.AUTH and route.credential is not None
        cooldown = None
        if not own_key_refused:
            cooldown = context.services.tracker.failed(batch, route, started, failure, failed.quota)
        await context.send(batch)
        if route.credential:
            self._spare_own_key(route, failure)
        if cooldown and failure.fault is not Fault.SERVER:
            self.mark(pick.id, Tried(failure.fault, cooldown.until))
            return True
        if sent and self._corrections[pick.id] < _MOST_CORRECTIONS and self._correct(pick, sent, failure):
            self._corrections[pick.id] += 1
            return True
        self.mark(pick.id, Tried(failure.fault))
        if failure.fault is not Fault.SIGNED_OUT and not (sent and failure.fault is Fault.OVERFLOW):
            self.own_error = pick.id, failed
        return failure.fault not in (Fault.REQUEST, Fault.FOREIGN_STATE)

    def mark(self, account: str, tried: Tried | None) -> None:
        """None lets the account be tried again."""
        others = {name: value for name, value in self._context.demand.tried.items() if name != account}
        self._context.demand = replace(self._context.demand, tried=others | ({account: tried} if tried else {}))

    def _spare_own_key(self, failed: Route, failure: Failure) -> None:
        """A caller's key is not shown again where it was refused, nor to other providers once one has known it."""
        for route in self._context.request.routes:
            same_provider = route.account.provider == failed.account.provider
            refused_there = (
                failure.status == 401 and same_provider and route.account.api_base == failed.account.api_base
            )
            foreign = failure.fault in (Fault.SPENT, Fault.RATE_LIMIT) and not same_provider
            if route.credential == failed.credential and (refused_there or foreign):
                self.mark(route.account.id, Tried(Fault.AUTH))

    def _correct(self, pick: Verdict, sent: Outgoing, failure: Failure) -> bool:
        """Whether the same account is worth another form of the request."""
        shaper, talk = self._shaper, self._context.talk
        if shaper is None or talk is None:
            return False
        if failure.fault in (Fault.OVERFLOW, Fault.OVER_ALLOWANCE):
            self._shrink(shaper, pick, sent, failure)
            return True
        if failure.fault is Fault.OUTPUT_LIMIT:
            asked = sent.conv.output_limit or 0
            lower = failure.max_output if failure.max_output and failure.max_output < asked else asked // 2
            shaper.output_limits[pick.id] = lower
            return lower > 0
        if failure.fault is Fault.FOREIGN_STATE and pick.id not in shaper.thorough:
            shaper.thorough.add(pick.id)
            account, replay = pick.candidate.account, self._context.services.replay
            changes = replay.clean(talk.bound, sent.conv, account, sent.variant, thorough=True) is not sent.conv
            return changes or (talk.bound.chained and not sent.replayed and not talk.bound.pinned)
        return False

    def _shrink(self, shaper: Shaper, pick: Verdict, sent: Outgoing, failure: Failure) -> None:
        """Corrects the estimate or the account's room, so that what was just sent no longer seems to fit."""
        context, size = self._context, sent.tokens
        if failure.fault is Fault.OVERFLOW and failure.size and failure.size > size:
            size = failure.size
            if sent.fitted:
                shaper.scales[pick.id] = size / (sent.fitted.after + sent.parcel_tokens)
            else:
                context.demand = replace(context.demand, tokens=size - sent.parcel_tokens)
        again = self._corrections[pick.id] > 0
        remembered = failure.fault is Fault.OVERFLOW and not context.route(pick.id).wildcard
        if remembered and failure.limit and size > failure.limit and not again:
            return
        known = failure.limit or (pick.room.window if pick.room else None)
        ceiling = (
            known if known and known < sent.tokens else int(sent.tokens * (_LATER_SHRINK if again else _FIRST_SHRINK))
        )
        context.demand = replace(context.demand, ceilings={**context.demand.ceilings, pick.id: max(ceiling, 1)})


def _is_text(sent: Outgoing) -> bool:
    """Our count of files and images is a guess, and no bound should be learned from it."""
    return sent.conv.needs.isdisjoint({"images", "files", "audio"})
