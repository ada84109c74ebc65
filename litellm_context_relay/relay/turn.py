"""One request of a combo: read, search, report, and settle."""

import logging
from time import perf_counter

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.health import Health, health
from litellm_context_relay.core.errors import trace
from litellm_context_relay.core.records import ANONYMOUS
from litellm_context_relay.events.event import Action, Event
from litellm_context_relay.relay.context import Context
from litellm_context_relay.relay.foresight import prepare_for_switch
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, Refusal, Request, Served, Upstream
from litellm_context_relay.relay.search import Search
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.settling import Outcome, is_low, is_routine, quota_of, settle
from litellm_context_relay.relay.shaping import Outgoing, Shaper
from litellm_context_relay.relay.telling import event_of, served_event, why
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget

log = logging.getLogger(__name__)


class Turn:
    def __init__(self, services: Services, request: Request, upstream: Upstream, time_budget: TimeBudget) -> None:
        settings = services.settings.for_combo(request.combo)
        if request.unguarded:
            settings = settings.model_copy(update={"history_ttl": 0})
        if request.caller == ANONYMOUS:
            settings = settings.model_copy(update={"history_ttl": 0, "handoff_providers": frozenset()})
        self._context = Context(services, request, upstream, time_budget, settings)
        self._shaper: Shaper | None = None
        self._outcome: Outcome | None = None
        self._event: Event | None = None
        self._nearly_spent: Health | None = None
        self._waited = self._observing = self._unsettled = self._closed = False

    @property
    def event(self) -> Event | None:
        """What has happened so far."""
        late: dict[Action, bool] = {"waited": self._waited, "degraded": self._context.time_budget.degraded}
        if self._event is None or not any(late.values()):
            return self._event
        return self._event.model_copy(update={"actions": (*self._event.actions, *(a for a in late if late[a]))})

    @property
    def finished(self) -> bool:
        """An account has given its whole answer, and something waits for that to reach the client."""
        outcome = self._outcome
        if outcome is None or not outcome.served.reply.finished or outcome.served.cached or outcome.served.failure:
            return False
        return self._nearly_spent is not None or bool(outcome.sent and outcome.sent.parcel and outcome.sent.parcel.name)

    async def run(self) -> object:
        """Returns LiteLLM's response. Raises AttemptFailed or Refusal; any other error is a fault of ours."""
        context, began = self._context, perf_counter()
        with context.time_budget:
            await context.load()
            self._observing = (
                context.services.tracker.orders.mode(context.request.combo, context.settings.mode) == "observe"
            )
            served = await (self._observe() if self._observing else self._relay(began))
        if self._outcome and served.streaming:
            served.on_end = self._end
            self._share_early(self._outcome)
        else:
            await self._end()
        return served.response

    async def delivered(self) -> None:
        """The whole reply is on its way to a client that is still there, and no guardrail has blocked it."""
        context, outcome, talk = self._context, self._outcome, self._context.talk
        if not (self.finished and outcome and outcome.sent and talk and self._shaper):
            return
        with context.time_budget:
            await context.services.handoff_delivery.consume(talk.session.scope, outcome.sent.parcel)
        if self._nearly_spent:
            prepare_for_switch(context, talk, self._shaper, outcome, self._nearly_spent)

    async def close(self) -> None:
        """The reply has been sent, or the client has left."""
        self._closed = True
        if self._unsettled:
            await self._settle()

    async def _relay(self, began: float) -> Served:
        context = self._context
        self._shaper = Shaper(context, context.talk) if context.talk else None
        search = Search(context, self._shaper)
        try:
            result = await search.run()
        except (AttemptFailed, Refusal) as error:
            self._waited = search.waited > 0
            await self._report_error(error, search.decision, search.lessons.last_account)
            raise
        self._waited = search.waited > 0
        if isinstance(result, Served):
            reasons = [f"{verdict.id}: {verdict.reason}" for verdict in context.decide().verdicts]
            reason = "; ".join(["served by one of the operator's fallbacks", *reasons])
            self._event = event_of(context, "turn", search.decision, reason=reason)
            return result
        pick, home = result.decision.pick, context.demand.home or next(iter(context.demand.tried), None)
        assert pick is not None
        moved = home not in (None, pick.id) and not (result.detour or result.served.cached)
        overhead = None if self._waited or search.first_call_at is None else search.first_call_at - began
        self._event = served_event(
            context, result.decision, pick, result.sent, home if moved else None, overhead=overhead
        )
        self._outcome = result
        return result.served

    async def _observe(self) -> Served:
        """Stock LiteLLM routes. We learn from what happens, and say what we would have done."""
        context, decision = self._context, self._context.decide()
        pick, failed_on = decision.pick, []

        async def learn(route: Route, started: float, failed: AttemptFailed) -> None:
            batch = Batch()
            failed_on.append(route.account.id)
            context.services.tracker.failed(batch, route, started, failed.failure, failed.quota)
            await context.send(batch)

        would = ["observe: no account would serve"]
        if pick:
            would = [
                f"observe: would {'compact for' if decision.compact else 'use'} {pick.id}",
                *why(decision, pick, None),
            ]
        fields = {"reason": "; ".join(would), "would_use": pick.id if pick else None}
        try:
            served = await context.upstream.as_stock(learn)
        except AttemptFailed:
            self._event = event_of(context, "error", decision, account=failed_on[-1] if failed_on else None, **fields)
            await self._settle()
            raise
        route, talk = served.route, context.talk
        self._event = event_of(context, "turn", decision, account=route.account.id if route else None, **fields)
        if route:
            sent = Outgoing(talk.conv, context.demand.tokens or 0) if talk else None
            self._outcome = Outcome(served, route, decision, sent)
        return served

    async def _report_error(self, error: AttemptFailed | Refusal, decision: Decision, account: str | None) -> None:
        reason, retry_at = str(error), error.retry_at if isinstance(error, AllOut) else None
        if isinstance(error, AttemptFailed):
            decision = self._context.decide()
            reasons = "; ".join(f"{verdict.id}: {verdict.reason}" for verdict in decision.verdicts if verdict.block)
            reason = f"{reasons}; the caller gets the account's own error"
        self._event = event_of(self._context, "error", decision, account=account, reason=reason, retry_at=retry_at)
        await self._settle()

    def _share_early(self, outcome: Outcome) -> None:
        """A stream can last minutes, and other workers should not wait that long to hear that quota is low."""
        services, served = self._context.services, outcome.served
        quota = quota_of(served, services.clock())
        if quota and not served.cached and is_low(quota, None, self._context.settings):
            batch = Batch()
            services.tracker.served(batch, outcome.route, served.started, quota)
            services.background.start(batch, lambda: services.redis.send(batch))

    async def _end(self) -> None:
        context, outcome = self._context, self._outcome
        # Any wait before the last byte lets LiteLLM's logging run first, which takes longer than all of our work.
        self._unsettled = bool(outcome and not (self._observing or self._closed) and is_routine(context, outcome))
        if not self._unsettled:
            await self._settle()

    async def _settle(self) -> None:
        context, outcome, batch = self._context, self._outcome, Batch()
        try:
            is_new = context.talk is not None and context.talk.session.thread.account is None
            if outcome:
                self._nearly_spent = settle(context, outcome, batch, observing=self._observing)
                self._complete_event(outcome)
            if event := self.event:
                context.services.reporter.report(batch, event, notable=is_new or _is_notable(event))
            await context.send(batch)
        except Exception as error:  # the reply is in hand, and no fault of ours may take it away
            context.time_budget.degraded = True
            log.error("context-relay: could not store what a turn taught: %s", trace(error))

    def _complete_event(self, outcome: Outcome) -> None:
        services, route, failure = self._context.services, outcome.route, outcome.served.failure
        if self._event is None:
            return
        news: dict[str, object] = {}
        if route.credential is None:
            news["used"] = health(route.account, services.tracker.state(route), services.clock()).used
        if failure:
            broke = f"the stream broke ({failure.fault.value}), so a retry goes to another account if one can serve"
            news |= {"kind": "error", "reason": "; ".join(filter(None, [self._event.reason, broke]))}
        self._event = self._event.model_copy(update=news)


def _is_notable(event: Event) -> bool:
    """Kept handoffs, reused compactions and replays repeat on every turn."""
    return bool(
        event.kind == "error"
        or event.account is None
        or event.rung
        or {"switched", "waited"}.intersection(event.actions)
        or event.would_use not in (None, event.account)
    )
