"""A request that LiteLLM routes itself, in observe mode or by another strategy."""

from dataclasses import replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import NO_USE, Use
from litellm_context_relay.core.records import Json
from litellm_context_relay.relay.barred import barred_in
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.learn import learn_from_miss
from litellm_context_relay.relay.outcome import Attempt, Hit, Miss, Outcome
from litellm_context_relay.relay.ports import AttemptFailed
from litellm_context_relay.relay.refusals import refusal
from litellm_context_relay.relay.rewritten import Rewritten
from litellm_context_relay.relay.settle import settle
from litellm_context_relay.routing.decide import decide
from litellm_context_relay.routing.failures import SentSize
from litellm_context_relay.routing.state import FailoverState


class StockRouting:
    """Watches LiteLLM's own attempts for one request."""

    def __init__(self, context: TurnContext) -> None:
        self._context = context
        self._decision = decide(context.pool, context.demand, context.settings, context.services.clock())
        self.outcome = Outcome(FailoverState(context.demand), self._decision)
        self._claimed: dict[str, Use] = {}

    async def run(self) -> Outcome:
        context, request = self._context, self._context.request
        barred = frozenset[str]()
        if not context.observing:
            barred = barred_in(context.pool, request.sender, context.services.clock())
        if len(barred) == len(request.routes):
            cause = await refusal(context, None, self._decision)
            served = await context.upstream.fall_back(cause, _unchanged)
            return replace(self.outcome, fallback=served, error=None if served else cause)
        try:
            served = await context.upstream.as_stock(self, barred, context.settings.errors)
        except AttemptFailed as error:
            return replace(self.outcome, error=error)
        if served.route is None:
            return replace(self.outcome, fallback=served)
        return replace(self.outcome, hit=Hit(self._attempt(served.route, served.started), served))

    async def admits(self, route: Route) -> bool:
        """Claims the call from the account's declared quota, so that a burst of them cannot pass its stop."""
        context, account = self._context, route.account.id
        if context.observing:
            return True
        use = self._claimed[account] = Use.estimate(route, context.demand.tokens or 0)
        return await context.claim(route, use, self._decision.verdicts.of(account).health.usable)

    async def note_failure(self, route: Route, started: float, error: AttemptFailed) -> None:
        context, miss = self._context, Miss(self._attempt(route, started), error)
        self.outcome = replace(self.outcome, misses=(*self.outcome.misses, miss))
        await settle(
            context, learn_from_miss(context, miss, context.services.tracker.state(route), context.services.clock())
        )

    def _attempt(self, route: Route, started: float) -> Attempt:
        history, sent = self._context.history, None
        if history:
            size = SentSize(self._context.demand.tokens or 0, history.size.counted)
            sent = Rewritten(history.conv, size, history.conv, history.bound)
        claimed = self._claimed.pop(route.account.id, NO_USE)
        return Attempt(route, self._decision, self.outcome.state, sent, started, claimed)


async def _unchanged() -> Json:
    return {}
