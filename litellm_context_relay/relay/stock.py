"""A request that LiteLLM routes itself, in observe mode or by another strategy, and the accounts barred to it."""

from collections.abc import Sequence
from dataclasses import replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import NO_USE, Use
from litellm_context_relay.accounts.health import health
from litellm_context_relay.accounts.pool import Pool, Ranking
from litellm_context_relay.accounts.state import Candidate
from litellm_context_relay.core.records import Json
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.learn import learn_from_miss
from litellm_context_relay.relay.outcome import Attempt, Hit, Miss, Outcome
from litellm_context_relay.relay.ports import AttemptFailed, Sender
from litellm_context_relay.relay.refusals import refusal
from litellm_context_relay.relay.rewritten import as_it_came
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.settle import settle
from litellm_context_relay.routing.decide import decide
from litellm_context_relay.routing.state import FailoverState
from litellm_context_relay.store.budget import TimeBudget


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
        sent = as_it_came(self._context.history, self._context.demand) if self._context.history else None
        claimed = self._claimed.pop(route.account.id, NO_USE)
        return Attempt(route, self._decision, self.outcome.state, sent, started, claimed)


async def _unchanged() -> Json:
    return {}


async def barred_accounts(services: Services, combo: str, routes: Sequence[Route], sender: Sender) -> frozenset[str]:
    """For a call that is no turn, such as `count_tokens`. In observe mode nothing is barred."""
    with TimeBudget():
        await services.refresh_accounts(routes)
    if services.is_observing(combo):
        return frozenset()
    return barred_in(services.tracker.pool(Ranking(routes)), sender, services.clock())


def barred_in(pool: Pool, sender: Sender, now: float) -> frozenset[str]:
    """The accounts that no request may reach, whichever strategy routes it: disabled, or at an operator's limit."""

    def is_barred(each: Candidate) -> bool:
        is_spent = any(window.used >= 1 and (window.resets_at or 0) > now for window in each.state.counted)
        is_reserved = health(each.account, each.state, now, sender.ids).reserved_until
        return bool(each.disabled or each.account.problem or is_spent or is_reserved)

    return frozenset(account for account in pool.ranking.routes if is_barred(pool.candidate(account)))
