"""Which models write a request's summaries, and under which rules they are called."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.health import health
from litellm_context_relay.core.errors import StoreError, SummaryFailed
from litellm_context_relay.events.event import Event
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.ports import AttemptFailed
from litellm_context_relay.routing.decide import decide
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.summary import Answer, Prompt, Summariser, Summary
from litellm_context_relay.wire import Conversation, Item


@dataclass(frozen=True, slots=True)
class AccountModel:
    """An account as a summary model. Its failures cool nothing, but its quota is read and counted."""

    context: TurnContext
    route: Route
    window: int | None
    background: bool

    @property
    def name(self) -> str:
        return self.route.account.model

    async def ask(self, prompt: Prompt) -> Answer:
        queue, account = self.context.services.summary_queue, self.route.account
        if account.max_output and prompt.max_output > account.max_output:
            prompt = replace(prompt, max_output=account.max_output)
        if not self.background:
            return await self._call(prompt)
        async with queue.place(account.id):
            await self._check_quota()
            return await queue.run(account.id, self._call(prompt))

    async def _call(self, prompt: Prompt) -> Answer:
        services, account, batch = self.context.services, self.route.account.id, Batch()
        started = services.clock()
        try:
            result = await self.context.upstream.summarise(self.route, prompt)
        except AttemptFailed as failed:
            raise SummaryFailed(f"{account}: {failed}", failed.failure) from None
        services.tracker.observed(batch, self.route, started, result.quota)
        services.tracker.spend(batch, self.route, result.tokens)
        combo = self.context.request.combo
        event = Event(at=services.clock(), kind="summary_call", combo=combo, account=account, cost=result.cost)
        services.reporter.report(batch, event, notable=False)
        with suppress(StoreError):
            await services.redis.send(batch)
        return result.answer

    async def _check_quota(self) -> None:
        """Raises SummaryFailed if the account has run low while the call waited in the queue."""
        services, account = self.context.services, self.route.account
        await self.context.refresh_accounts([self.route])
        account_health = health(account, services.tracker.state(self.route), services.clock())
        spent = (account_health.used or 0) >= self.context.settings.handoff_hard_stop
        if spent or account_health.outage or account.id in services.tracker.orders.disabled:
            raise SummaryFailed(f"{account.id} has no quota to spare")


class RequestSummariser(Summariser):
    """Writes the summaries of one request, on the models that its caller may use.

    It looks for them only when a summary is really needed, which on most compacted turns it is not.
    """

    def __init__(self, context: TurnContext, demand: Demand, *, background: bool) -> None:
        super().__init__((), context.services.tokens)
        self._context, self._demand, self._background = context, demand, background

    async def handoff(self, conv: Conversation) -> tuple[Summary, str]:
        models = await self._named() or [m for m in await self._own() if m.route.account.id == self._demand.home]
        return await Summariser(models, self._context.services.tokens).handoff(conv)

    async def condense(self, items: Sequence[Item], earlier: Summary | None = None) -> Summary:
        own = sorted(await self._own(), key=lambda model: model.route.account.id != self._demand.home)
        return await Summariser([*await self._named(), *own], self._context.services.tokens).condense(items, earlier)

    async def _named(self) -> list[AccountModel]:
        group = self._context.settings.handoff_model
        return await self._usable(await self._context.upstream.reachable(group)) if group else []

    async def _own(self) -> list[AccountModel]:
        return await self._usable(await self._context.upstream.reachable())

    async def _usable(self, routes: Sequence[Route]) -> list[AccountModel]:
        context, services = self._context, self._context.services
        if not routes:
            return []
        await context.refresh_accounts(routes)
        demand = Demand(tried={} if self._background else self._demand.tried, ceilings=self._demand.ceilings)
        verdicts = decide(services.tracker.candidates(routes), demand, context.settings, services.clock()).verdicts
        by_id = {route.account.id: route for route in routes}
        usable = sorted((verdict for verdict in verdicts if verdict.block is None), key=lambda verdict: verdict.tier)
        return [AccountModel(context, by_id[v.id], _window(v), self._background) for v in usable]


def _window(verdict: Verdict) -> int | None:
    return verdict.room.window if verdict.room else None
