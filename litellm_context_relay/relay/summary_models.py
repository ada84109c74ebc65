"""Which models write a request's summaries, and under which rules they are called."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import NO_USE, Use
from litellm_context_relay.accounts.health import Health, health
from litellm_context_relay.accounts.pool import Ranking
from litellm_context_relay.config.values import NANO
from litellm_context_relay.core.errors import SummaryFailed
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.events.event import CallUsage, Event
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.ports import AttemptFailed, Summarised
from litellm_context_relay.routing.decide import Verdicts
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import side_by_side
from litellm_context_relay.summary.model import Answer, Prompt
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.summary.summariser import Summariser
from litellm_context_relay.wire import Conversation, Item

_MINUTE_SHARE = 0.5
"""No summary call starts once this much of a minute's allowance is used."""
_DECLARED_SHARE = 0.5
"""One summary takes at most this much of what a declared quota has left."""

_THROTTLING_FOR = 60
"""Seconds for which an account that has throttled a turn, and served none since, gets no summary call."""


class AccountModel:
    """An account as the model for one summary. Its failures cool nothing, but its quota is read and counted."""

    def __init__(self, context: TurnContext, route: Route, window: int | None, *, background: bool) -> None:
        self.context, self.route, self.window, self.background = context, route, window, background
        self.name = route.account.model
        self._under_way = 0
        usable, counted = self._health().usable, context.services.tracker.state(route).counted
        self._allowance = [
            (usable - window.used) * quota.limit * _DECLARED_SHARE
            for quota, window in zip(route.declared, counted, strict=False)
        ]
        """What this summary may still take of each declared quota."""

    def affords(self, calls: int, tokens: int) -> bool:
        use = Use.estimate(self.route, tokens, calls)
        return all(use.of(quota) <= left for quota, left in zip(self.route.declared, self._allowance, strict=False))

    async def ask(self, prompt: Prompt) -> Answer:
        queue, account = self.context.services.summary_queue, self.route.account
        if account.max_output and prompt.max_output > account.max_output:
            prompt = replace(prompt, max_output=account.max_output)
        async with queue.place(account.id, background=self.background):
            self._under_way += 1
            try:
                while True:
                    with side_by_side(self._under_way):
                        await self.context.services.refresh_accounts([self.route])  # the wait may have been long
                    if objection := self._objection():
                        raise SummaryFailed(f"{account.id} {objection}", Failure(Fault.SPENT))
                    # Calls under way have yet to show in the minute's allowance, so fewer run as it nears half.
                    spare = 1 - self._health().minute_used / _MINUTE_SHARE
                    if not await queue.wait_for_fewer(account.id, spare):
                        break
                return await queue.run(account.id, self._call(prompt))
            finally:
                self._under_way -= 1

    def _health(self) -> Health:
        services, route = self.context.services, self.route
        return health(route.account, services.tracker.state(route), services.clock(), self.context.demand.sender_ids)

    def _objection(self) -> str | None:
        """Why the account should be left to users' turns just now."""
        context, services, route = self.context, self.context.services, self.route
        account_health, cooldown = self._health(), services.tracker.state(route).cooldown
        is_disabled, now = route.account.id in services.tracker.orders.disabled, services.clock()
        if is_disabled or account_health.outage or account_health.reserved_until:
            return "is out"
        is_throttling = cooldown and cooldown.fault is Fault.RATE_LIMIT and now < cooldown.at + _THROTTLING_FOR
        if is_throttling or account_health.minute_used > _MINUTE_SHARE:
            return "needs this minute's allowance for turns"
        if not self.background:
            return None
        is_past_hard_stop = account_health.fill >= context.settings.handoff_hard_stop
        if is_past_hard_stop or not services.summary_budget.allows(route.name, account_health):
            return "has no quota to spare"
        return None

    async def _call(self, prompt: Prompt) -> Answer:
        services, started, claimed = self.context.services, self.context.services.clock(), await self._claim(prompt)
        try:
            async with asyncio.timeout(prompt.timeout):
                result = await self.context.upstream.summarise(self.route, prompt)
        except AttemptFailed as failed:
            self._count(NO_USE - claimed)
            raise SummaryFailed(f"{self.route.account.id}: {failed}", failed.failure) from None
        call = self._usage(prompt, result)
        self._count(Use.taken_by(call) - claimed)
        self._book(services.outbox.batch(), result, call, started)
        if self.background:  # no reply waits, and the next call goes by these counts
            await services.outbox.send()
        return result.answer

    async def _claim(self, prompt: Prompt) -> Use:
        route = self.route
        use = Use.estimate(route, self.context.services.tokens.count(prompt.text) if route.declared else 0)
        if self.affords(use.requests, use.tokens):
            self._spend(use)
            with side_by_side(self._under_way):
                if await self.context.claim(route, use, self._health().usable):
                    return use
        raise SummaryFailed(f"{route.account.id} has no quota to spare", Failure(Fault.SPENT))

    def _usage(self, prompt: Prompt, result: Summarised) -> CallUsage:
        account, count = self.route.account, self.context.services.tokens.count
        read = result.tokens - result.output_tokens or count(prompt.system) + count(prompt.text)
        written = result.output_tokens if result.tokens else count(result.answer.text)
        cost = result.cost or account.prices.cost(read, written, result.cached_tokens)
        return CallUsage(account.id, read, written, round(cost * NANO), result.cached_tokens)

    def _count(self, use: Use) -> None:
        self._spend(use)
        self.context.services.tracker.count(self.context.services.outbox.batch(), self.route, use)

    def _spend(self, use: Use) -> None:
        self._allowance = [left - use.of(q) for q, left in zip(self.route.declared, self._allowance, strict=False)]

    def _book(self, batch: Batch, result: Summarised, call: CallUsage, started: float) -> None:
        context, services, route = self.context, self.context.services, self.route
        services.tracker.observed(batch, route, started, result.quota)
        if self.background:
            services.summary_budget.note_summary(route.name, result.tokens, self._health())
        else:
            services.summary_budget.note_turn(route.name, result.tokens)
        where = {"combo": context.request.combo, "account": route.account.id, **context.sent_by}
        services.reporter.report(batch, Event(at=services.clock(), kind="summary_call", calls=(call,), **where))


class RequestSummariser(Summariser):
    """Writes the summaries of one request, on the models that its caller may use.

    It looks for them only when a summary is really needed, which on most compacted turns it is not.
    """

    def __init__(
        self,
        context: TurnContext,
        demand: Demand,
        *,
        background: bool,
        made: list[Summary | SummaryFailed] | None = None,
    ) -> None:
        """`made` holds what came of the request's one summary of its history, once it has asked for that."""
        self._made = [] if made is None else made
        super().__init__((), context.services.tokens)
        self._context, self._demand, self._background = context, demand, background

    async def handoff(self, conv: Conversation) -> tuple[Summary, str]:
        models = await self._named() or [m for m in await self._usable(None) if m.route.account.id == self._demand.home]
        return await Summariser(models, self._context.services.tokens).handoff(conv)

    async def condense(self, items: Sequence[Item], earlier: Summary | None = None) -> Summary:
        if not self._made:
            own = sorted(await self._usable(None), key=lambda model: model.route.account.id != self._demand.home)
            summariser = Summariser([*await self._named(), *own], self._context.services.tokens)
            try:
                self._made.append(await summariser.condense(items, earlier))
            except SummaryFailed as failure:
                self._made.append(failure)
        if isinstance(made := self._made[0], SummaryFailed):
            raise made
        return made

    async def _named(self) -> list[AccountModel]:
        return await self._usable(group) if (group := self._context.settings.handoff_model) else []

    async def _usable(self, group: str | None) -> list[AccountModel]:
        """The accounts of that model group, or of the combo, that the caller could use now. The best come first."""
        context, services = self._context, self._context.services
        routes = await context.upstream.reachable(group, background=self._background)
        if not routes:
            return []
        await services.refresh_accounts(routes)
        tried = {} if self._background else self._demand.tried
        demand = Demand(sender_ids=self._demand.sender_ids, tried=tried, ceilings=self._demand.ceilings)
        pool = services.tracker.pool(Ranking(routes))
        usable = [each for each in Verdicts(pool, demand, context.settings, services.clock()) if each.block is None]
        return [
            AccountModel(context, pool.route(v.id), v.room.window if v.room else None, background=self._background)
            for v in sorted(usable, key=lambda verdict: verdict.tier)
        ]
