"""One request of a combo, from its read of Redis to the delivery of its reply."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.health import Health
from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.events.event import Event, Kind
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.describe import (
    TurnReport,
    describe_error,
    describe_fallback,
    describe_observed,
    describe_served,
)
from litellm_context_relay.relay.failover import Failover, Outcome
from litellm_context_relay.relay.ports import AttemptFailed, Refusal, Request, Served, Upstream
from litellm_context_relay.relay.prepare import prepare_for_switch
from litellm_context_relay.relay.rewrite import Rewriter, Rewritten
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.settle import is_low, is_routine, quota_of, settle
from litellm_context_relay.routing.failures import FailoverState, SentSize
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget


class Turn:
    """The adapter calls `run`, then `delivered` if the reply reaches the client, and at last `close`."""

    def __init__(self, services: Services, request: Request, upstream: Upstream, budget: TimeBudget) -> None:
        self._context = TurnContext(services, request, upstream, budget)
        self._rewriter: Rewriter | None = None
        self._outcome: Outcome | None = None
        self._report: TurnReport | None = None
        self._nearly_spent: Health | None = None
        """The account's health, if this turn made a handoff due."""
        self._observing = self._settles_at_close = self._closed = False

    @property
    def event(self) -> Event | None:
        """What has happened so far."""
        return self._report.event(self._context) if self._report else None

    @property
    def finished(self) -> bool:
        """An account has given its whole answer, and something waits for that to reach the client."""
        outcome = self._outcome
        if outcome is None or not outcome.served.reply.finished or outcome.served.cached or outcome.served.failure:
            return False
        return bool(self._nearly_spent or (outcome.sent and outcome.sent.handoff and outcome.sent.handoff.name))

    async def run(self) -> object:
        """Returns LiteLLM's response. Raises AttemptFailed or Refusal.

        Any other error is the relay's own. It is raised only while no provider has answered, so the adapter may
        send the request again.
        """
        context, began = self._context, perf_counter()
        with context.budget:
            await context.load()
            mode = context.services.tracker.orders.mode(context.request.combo, context.settings.mode)
            self._observing = mode == "observe"
            try:
                served = await (self._observe() if self._observing else self._relay(began))
            except (AttemptFailed, Refusal):
                await self._settle()
                raise
        if self._outcome and served.streaming:
            served.on_end = self._end
            with self._keeping_the_reply("sharing a quota reading"):
                self._share_low_quota(self._outcome)
        else:
            await self._end()
        return served.response

    async def delivered(self) -> None:
        """The whole reply is on its way to a client that is still there, and no guardrail has blocked it."""
        context, outcome, history = self._context, self._outcome, self._context.history
        if not (self.finished and outcome and outcome.sent and history and self._rewriter):
            return
        with self._keeping_the_reply("handing over"):
            with context.budget:
                await context.services.handoff_delivery.consume(history.session.scope, outcome.sent.handoff)
            if self._nearly_spent:
                prepare_for_switch(context, history, self._rewriter, outcome, self._nearly_spent)

    async def close(self) -> None:
        """The reply has been sent, or the client has left."""
        self._closed = True
        if self._settles_at_close:
            await self._settle()

    async def _relay(self, began: float) -> Served:
        context = self._context
        self._rewriter = Rewriter(context, context.history) if context.history else None
        failover = Failover(context, self._rewriter)
        try:
            result = await failover.run()
        except (AttemptFailed, Refusal) as error:
            self._describe(failover, error, began)
            raise
        self._outcome = result if isinstance(result, Outcome) else None
        self._describe(failover, result, began)
        return result.served if isinstance(result, Outcome) else result

    def _describe(self, failover: Failover, result: Outcome | Served | AttemptFailed | Refusal, began: float) -> None:
        account = result.route.account.id if isinstance(result, Outcome) else None
        kind: Kind = "error" if isinstance(result, Exception) else "turn"
        self._report = TurnReport(kind, failover.decision, "", account)  # the headers' stand-by
        with self._keeping_the_reply("describing a turn"):
            if isinstance(result, Outcome):
                report = describe_served(result)
            elif isinstance(result, Served):
                report = describe_fallback(self._context.decide(failover.state.demand))
            elif isinstance(result, AttemptFailed):
                report = describe_error(self._context.decide(failover.state.demand), result, failover.state.error_from)
            else:
                last_tried = failover.failures[-1][0] if failover.failures else None
                report = describe_error(failover.decision, result, last_tried)
            if failover.waited:
                report.actions.append("waited")
            elif report.outcome and failover.first_call_at:
                report.overhead = failover.first_call_at - began
            self._report = report

    async def _observe(self) -> Served:
        """Stock LiteLLM routes. We learn from what happens, and say what we would have done."""
        context, history, demand = self._context, self._context.history, self._context.demand
        report = self._report = describe_observed(context.decide(demand))

        async def learn(route: Route, started: float, failed: AttemptFailed) -> None:
            report.account, batch = route.account.id, Batch()
            with self._keeping_the_reply("noting a failure"):
                context.services.tracker.failed(batch, route, started, failed.failure, failed.quota)
                await context.send(batch)

        try:
            served = await context.upstream.as_stock(learn)
        except AttemptFailed:
            report.kind = "error"
            raise
        report.account = served.route.account.id if served.route else None
        if served.route:
            sent = Rewritten(history.conv, SentSize(demand.tokens or 0)) if history else None
            report.outcome = self._outcome = Outcome(served, served.route, report.decision, FailoverState(demand), sent)
        return served

    def _share_low_quota(self, outcome: Outcome) -> None:
        """A stream can last minutes, and other workers should not wait that long to hear that quota is low."""
        services, served = self._context.services, outcome.served
        quota = quota_of(served, services.clock())
        if quota and not served.cached and is_low(quota, None, self._context.settings):
            batch = Batch()
            services.tracker.served(batch, outcome.route, served.started, quota)
            services.background.start(batch, lambda: services.redis.send(batch))

    async def _end(self) -> None:
        """The provider's reply is over. A routine turn is stored after its last byte, and any other before it."""
        outcome = self._outcome
        # Any wait before the last byte lets LiteLLM's logging run first, which takes longer than all of our work.
        with self._keeping_the_reply("ending a turn"):
            may_wait = not (self._observing or self._closed)
            self._settles_at_close = bool(may_wait and outcome and is_routine(self._context, outcome))
        if not self._settles_at_close:
            await self._settle()

    async def _settle(self) -> None:
        context, batch = self._context, Batch()
        with self._keeping_the_reply("storing a turn"):
            is_first = context.history is not None and context.history.session.thread.account is None
            if self._outcome:
                self._nearly_spent = settle(context, self._outcome, batch, observing=self._observing)
            if event := self.event:
                context.services.reporter.report(batch, event, notable=is_first or _is_notable(event))
            await context.send(batch)

    @contextmanager
    def _keeping_the_reply(self, doing: str) -> Iterator[None]:
        """Once a provider has answered, an error of ours is reported, and the caller still gets that answer."""
        try:
            yield
        except Exception as error:
            self._context.budget.degraded = True
            report_internal_error(doing, error, self._context.request.combo)


def _is_notable(event: Event) -> bool:
    """Whether `events` lists it. Kept handoffs, reused compactions and replays repeat on every turn, so are not."""
    return bool(
        event.kind == "error"
        or event.account is None
        or event.rung
        or {"switched", "waited"}.intersection(event.actions)
        or event.would_use not in (None, event.account)
    )
