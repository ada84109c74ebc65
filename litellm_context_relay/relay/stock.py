"""A request that LiteLLM routes itself, in observe mode or by another strategy. The relay only learns from it."""

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.core.records import Json
from litellm_context_relay.relay.attempts import Attempt, Miss, share_failure
from litellm_context_relay.relay.barred import barred_as_last_read
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.describe import TurnReport, describe_error, describe_observed, failed_attempts
from litellm_context_relay.relay.failover import Outcome
from litellm_context_relay.relay.ports import AttemptFailed, Served
from litellm_context_relay.relay.refusals import refusal
from litellm_context_relay.relay.rewrite import Rewritten
from litellm_context_relay.routing.failures import SentSize
from litellm_context_relay.routing.state import FailoverState

AFTER_A_FAULT = "routed by LiteLLM after a fault in the relay"


class StockRouting:
    """Watches LiteLLM's own attempts for one request."""

    def __init__(self, context: TurnContext) -> None:
        self._context, self._decision = context, context.decide(context.demand)
        self._misses: list[Miss] = []
        if context.observing:
            self.report = describe_observed(self._decision)
        elif context.request.degraded:
            self.report = TurnReport("turn", self._decision, AFTER_A_FAULT, actions=["degraded"])
        else:
            self.report = TurnReport("turn", self._decision, "routed by the strategy that the request named")

    async def run(self) -> Outcome | Served:
        """As `Failover.run`."""
        context, request = self._context, self._context.request
        barred = (
            frozenset() if context.observing else barred_as_last_read(context.services, request.routes, request.sender)
        )
        if len(barred) == len(request.routes):
            cause = await refusal(context, None, self._decision, context.demand)
            if served := await context.upstream.fall_back(cause, _unchanged):
                self.report.actions.append("fallback")
                return served
            self.report = describe_error(self._decision, cause, None)
            raise cause
        try:
            served = await context.upstream.as_stock(self._note_failure, barred, context.settings.errors)
        except AttemptFailed:
            self.report.kind = "error"
            raise
        if served.route is None:
            self.report.account = None
            return served
        attempt = self._attempt(served.route, served.started)
        self.report.account, self.report.attempt, self.report.served = served.route.account.id, attempt, served
        return Outcome(attempt, served)

    async def _note_failure(self, route: Route, started: float, error: AttemptFailed) -> None:
        self._misses.append(Miss(self._attempt(route, started), error))
        self.report.account, self.report.failed = route.account.id, failed_attempts(self._context, self._misses)
        await share_failure(self._context, self._misses[-1])

    def _attempt(self, route: Route, started: float) -> Attempt:
        history, demand = self._context.history, self._context.demand
        sent = None
        if history:
            sent = Rewritten(history.conv, SentSize(demand.tokens or 0, history.size.counted), history.conv)
        return Attempt(route, self._decision, FailoverState(demand), sent, started)


async def _unchanged() -> Json:
    return {}
