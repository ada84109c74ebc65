"""The loop that finds a request its account: decide, rewrite, call, and on a failure go round again."""

import asyncio
from dataclasses import replace
from time import perf_counter

from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay.context import Context
from litellm_context_relay.relay.lessons import Lessons
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, ClientGone, Refusal, Served
from litellm_context_relay.relay.refusals import refusal
from litellm_context_relay.relay.settling import Outcome
from litellm_context_relay.relay.shaping import Shaper
from litellm_context_relay.routing.decide import Decision, worth_rechecking
from litellm_context_relay.routing.facts import Tried
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.store.batch import Batch

_LOOK_EVERY = 0.5
"""Seconds between a held request's looks at its client and at the accounts."""


class Search:
    def __init__(self, context: Context, shaper: Shaper | None) -> None:
        self._context, self._shaper = context, shaper
        self.lessons = Lessons(context, shaper)
        self.decision = Decision([])
        self.waited = 0.0
        self.first_call_at: float | None = None
        self._rechecking: str | None = None
        self._retries = 0
        self._fallbacks_tried = self._size_fallbacks_tried = False

    async def run(self) -> Outcome | Served:
        """A bare `Served` comes from one of the operator's fallbacks. Raises AttemptFailed or Refusal."""
        while True:
            decision = self.decision = await self._decide()
            if (decision.pick is None or decision.compact) and await self._retry():
                continue
            if decision.pick is None:
                result: Outcome | Served | None = await self._when_none_is_left(decision)
            else:
                result = await self._bigger_group(decision) or await self._attempt(decision, decision.pick)
            if result:
                return result

    async def _decide(self) -> Decision:
        context, services = self._context, self._context.services
        decision = context.decide()
        candidates = [verdict.candidate for verdict in decision.verdicts]
        hopeful = worth_rechecking(candidates, decision, context.demand, context.settings, services.clock())
        if hopeful is None or hopeful.pick is None:
            return decision
        if self._rechecking != hopeful.pick.id:
            batch = Batch()
            name = context.route(hopeful.pick.id).name
            claim = services.accounts.claim(batch, "recheck", name, context.settings.recheck_after)
            if not await context.send(batch) or not claim.value:
                return decision
            self._rechecking = hopeful.pick.id
        return hopeful

    async def _attempt(self, decision: Decision, pick: Verdict) -> Outcome | Served | None:
        context, sent = self._context, None
        at_home = context.demand.tried.get(context.demand.home or "")
        detour = at_home is not None and at_home.fault is Fault.LOCAL_LIMIT
        if self._shaper:
            try:
                sent = await self._shaper.shape(pick, compact=decision.compact, detour=detour)
            except CannotFit:
                self._make_room(self._shaper, pick)
            if sent is None:
                return None
        elif decision.compact:  # a history past our limits
            self.lessons.mark(pick.id, Tried(Fault.OVERFLOW))
            return None
        if self.first_call_at is None:
            self.first_call_at = perf_counter()
        elif await context.upstream.client_gone():
            raise ClientGone("the client has left")
        route, started = context.route(pick.id), context.services.clock()
        try:
            served = await context.upstream.call(route, sent.conv.body if sent else context.request.body)
        except AttemptFailed as failed:
            if await self.lessons.learn(pick, sent, started, failed):
                return None
            if fallback := await context.upstream.fall_back(failed):
                return fallback
            raise
        served.started = started
        return Outcome(served, route, decision, sent, detour)

    def _make_room(self, shaper: Shaper, pick: Verdict) -> None:
        """Our own margin and handoff are no reason to refuse a request that the account might take."""
        demand = self._context.demand
        if pick.room and pick.room.limit < pick.room.window and pick.id not in demand.no_margin:
            self._context.demand = replace(demand, no_margin=demand.no_margin | {pick.id})
        elif not shaper.drop_parcel(pick.id):
            self.lessons.mark(pick.id, Tried(Fault.OVERFLOW))

    async def _bigger_group(self, decision: Decision) -> Served | None:
        ordered = decision.pick is not None and decision.pick.id == self._context.demand.ordered
        if not decision.compact or ordered or self._size_fallbacks_tried:
            return None
        self._size_fallbacks_tried = True
        return await self._context.upstream.fall_back_for_size()

    async def _retry(self) -> bool:
        """The last account that can take the request as it is keeps the operator's `num_retries`."""
        if (last := self.lessons.retryable) is None:
            return False
        pause = self._context.upstream.retry_pause(last[1], self._retries)
        if pause is None:
            return False
        self._retries += 1
        await asyncio.sleep(pause)
        self.lessons.own_error = None
        self.lessons.mark(last[0], None)
        return True

    async def _when_none_is_left(self, decision: Decision) -> Served | None:
        context, own = self._context, self.lessons.own_error
        refused = await refusal(context, self._shaper, decision)
        retry_at = refused.retry_at if isinstance(refused, AllOut) else None
        cause: AttemptFailed | Refusal = refused
        if own and not (retry_at and own[1].failure.fault is Fault.UNSUPPORTED):
            self.lessons.last_account, cause = own
        if not self._fallbacks_tried:
            self._fallbacks_tried = True
            if served := await context.upstream.fall_back(cause):
                return served
        wait = retry_at - context.services.clock() if retry_at else None
        if wait is None or self.waited + wait > context.settings.max_wait:
            raise cause
        pause = min(max(wait, 0) + 0.01, _LOOK_EVERY)
        await asyncio.sleep(pause)
        self.waited += pause
        if await context.upstream.client_gone():
            raise ClientGone("the client has left")
        await context.refresh_accounts(context.request.routes)
        return None
