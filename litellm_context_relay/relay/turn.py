"""One request of a combo, from its read of Redis to the delivery of its reply.

A turn is one round with a model, or up to four if the model calls the recall tool.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

from litellm_context_relay.accounts.declared import NO_USE
from litellm_context_relay.accounts.health import Health
from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.threads import working_for
from litellm_context_relay.events.event import Event, Headline
from litellm_context_relay.recall import Recall
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.describe import (
    TurnReport,
    describe_attempt,
    describe_error,
    describe_fallback,
    failed_attempts,
)
from litellm_context_relay.relay.failover import Failover, Outcome
from litellm_context_relay.relay.ports import AttemptFailed, NoAnswer, Refusal, Request, Served, Upstream
from litellm_context_relay.relay.prepare import prepare_for_switch
from litellm_context_relay.relay.rewrite import Rewriter
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.settle import (
    blame_refusers,
    is_news,
    is_routine,
    quota_of,
    settle_account,
    settle_session,
)
from litellm_context_relay.relay.stock import StockRouting
from litellm_context_relay.replay.recording import as_given
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.wire import Reply
from litellm_context_relay.wire.joining import Round, joined_reply

_NO_ANSWER = "The model searched the earlier conversation, and then gave no answer."


class Turn:
    """The adapter calls `run`, then `delivered` if the reply reaches the client, and at last `close`."""

    def __init__(self, services: Services, request: Request, upstream: Upstream, budget: TimeBudget) -> None:
        self._context, self._began = TurnContext(services, request, upstream, budget), perf_counter()
        self._rewriter: Rewriter | None = None
        self._failover: Failover | None = None
        self._outcome: Outcome | None = None
        """Of the latest round. None if that failed, or a fallback answered it."""
        self._earlier_rounds: list[Reply] = []
        self._report: TurnReport | None = None
        self._nearly_spent: Health | None = None
        """The account's health, if this turn made a handoff due."""
        self._settles_at_close = self._settled = self._closed = False

    @property
    def headline(self) -> Headline | None:
        """What has happened so far. Before any account has answered, it names the one that is being tried."""
        report = self._report
        if report is None and self._failover and self._failover.attempt:
            report = describe_attempt(self._context, self._failover.attempt, None)
        return report.headline(self._context) if report else None

    @property
    def event(self) -> Event | None:
        """The whole record of the turn. None until it has an answer or an error."""
        return self._report.event(self._context) if self._report else None

    @property
    def finished(self) -> bool:
        """An account has given its whole answer, and something waits for that to reach the client."""
        outcome = self._outcome
        if outcome is None or not outcome.served.reply.finished or outcome.served.cached or outcome.served.failure:
            return False
        sent = outcome.attempt.sent
        return bool(self._nearly_spent or (sent and sent.handoff and sent.handoff.name))

    @property
    def stores_reply_as_given(self) -> bool:
        """The reply's text goes into a chain, which must not hold what a guardrail keeps from the client."""
        return self._context.request.guarded_reply and self._context.history_ttl > 0

    async def store_as_given(self, given: Reply) -> None:
        context, outcome, history, batch = self._context, self._outcome, self._context.history, Batch()
        if not (outcome and history and (sent := outcome.attempt.sent)) or outcome.served.cached:
            return
        reply = joined_reply([*self._earlier_rounds, outcome.served.reply])
        scope, account, joined = history.session.scope, outcome.attempt.route.account, bool(self._earlier_rounds)
        context.services.replay.record(
            batch,
            history.bound,
            scope,
            account,
            sent.variant,
            as_given(reply, given),
            context.history_ttl,
            joined=joined or sent.offers_recall,
        )
        context.services.forgetting.watch(batch, scope)
        await context.send(batch)

    async def run(self) -> object:
        """Returns LiteLLM's response. Raises AttemptFailed or Refusal.

        Any other error is the relay's own. It is raised only while no provider has answered, so the adapter may
        send the request again.
        """
        context = self._context
        with context.budget, working_for(context.request.caller):
            await context.load()
            if context.is_routed_by_litellm:
                served = await self._watch_litellm()
            else:
                self._rewriter = Rewriter(context, context.history) if context.history else None
                self._failover = Failover(context, self._rewriter)
                served = await self._round(self._failover)
        if self._outcome and (sent := self._outcome.attempt.sent) and sent.offers_recall:
            self._follow(served, has_rounds=True)
            return await context.upstream.join(served, self._after_round)
        if not self._follow(served, has_rounds=False):
            await self._end()
        return served.response

    async def delivered(self) -> None:
        """The whole reply is on its way to a client that is still there, and no guardrail has blocked it."""
        context, outcome, history = self._context, self._outcome, self._context.history
        if not (self.finished and outcome and outcome.attempt.sent and history and self._rewriter):
            return
        with self._keeping_the_reply("handing over"):
            with context.budget:
                await context.services.handoff_delivery.consume(history.session.scope, outcome.attempt.sent.handoff)
            if self._nearly_spent:
                prepare_for_switch(context, history, self._rewriter, outcome, self._nearly_spent)

    async def close(self) -> None:
        """The reply has been sent, or the client has left."""
        self._closed = True
        if self._settles_at_close:
            await self._settle()

    async def _round(self, failover: Failover) -> Served:
        """Gets one answer from a model. Raises AttemptFailed or Refusal, and the turn is then settled."""
        self._outcome = None
        try:
            result = await failover.run()
        except (AttemptFailed, Refusal) as error:
            self._describe(failover, error)
            await self._settle()
            raise
        self._outcome = result if isinstance(result, Outcome) else None
        self._describe(failover, result)
        return result.served if isinstance(result, Outcome) else result

    async def _watch_litellm(self) -> Served:
        stock = StockRouting(self._context)
        self._report = stock.report
        try:
            result = await stock.run()
        except (AttemptFailed, Refusal):
            self._report = stock.report
            await self._settle()
            raise
        self._outcome = result if isinstance(result, Outcome) else None
        return result.served if isinstance(result, Outcome) else result

    async def _after_round(self, finished: Round) -> Served | None:
        """The next round's reply if the model asked for a recall. None ends the turn."""
        context, outcome, failover, rewriter = self._context, self._outcome, self._failover, self._rewriter
        if not (outcome and failover and rewriter and self._recall and self._recall.add(finished)):
            if outcome and self._report and self._earlier_rounds and _is_blank(outcome.served.reply, finished):
                self._report.kind, self._report.reason = "error", _NO_ANSWER
                outcome.served.reply.finished = False
                await self._settle()
                raise NoAnswer(_NO_ANSWER)
            await self._settle()
            return None
        batch, account, sent = Batch(), outcome.attempt.route.account, outcome.attempt.sent
        self._earlier_rounds.append(outcome.served.reply)
        settle_account(context, outcome, batch)
        if sent and context.history:
            bound, reply = context.history.bound, outcome.served.reply
            context.services.replay.learn(bound, sent.before_dialect, account, sent.variant, reply)
            rewriter.shortener.keep(account.id, sent.compaction)
        failover.stay(outcome)
        with context.budget, working_for(context.request.caller):
            await context.send(batch)
            served = await self._round(failover)
        self._follow(served, has_rounds=True)
        return served

    @property
    def _recall(self) -> Recall | None:
        return self._rewriter.shortener.recall if self._rewriter else None

    def _follow(self, served: Served, *, has_rounds: bool) -> bool:
        """Arranges for the end of an account's stream to reach us. False if the reply is no such stream."""
        self._settles_at_close = has_rounds  # in case the client leaves between two rounds
        if not (self._outcome and served.streaming):
            return False

        async def end_of_round() -> None:
            if served.failure or not served.reply.finished:
                await self._settle()

        served.on_end = end_of_round if has_rounds else self._end
        with self._keeping_the_reply("sharing an account's state"):
            self._share_news(self._outcome)
        return True

    def _share_news(self, outcome: Outcome) -> None:
        """A stream can last minutes, and other requests should not wait that long to hear about its account."""
        context, services, served = self._context, self._context.services, outcome.served
        if not served.cached and is_news(context, outcome):
            batch = Batch()
            services.tracker.served(batch, outcome.attempt.route, served.started, quota_of(context, outcome))
            services.background.start(batch, lambda: services.redis.send(batch))

    async def _end(self) -> None:
        """The provider's reply is over. A routine turn is stored after its last byte, and any other before it."""
        # Any wait before the last byte lets LiteLLM's logging run first, which takes longer than all of our work.
        with self._keeping_the_reply("ending a turn"):
            may_wait = not (self._context.is_routed_by_litellm or self._closed)
            self._settles_at_close = bool(may_wait and self._outcome and is_routine(self._context, self._outcome))
        if not self._settles_at_close:
            await self._settle()

    async def _settle(self) -> None:
        """Stores what the turn taught, and its event, once."""
        context, batch = self._context, Batch()
        if self._settled:
            return
        self._settled = True
        with self._keeping_the_reply("storing a turn"):
            if self._outcome and not self._outcome.served.cached:
                self._add_lessons(self._outcome, batch)
            elif self._outcome:
                context.services.tracker.count(
                    batch, self._outcome.attempt.route, NO_USE - self._outcome.attempt.claimed
                )
            if self._report:
                self._report.recalls = self._recall.calls if self._recall else 0
                context.services.reporter.report(batch, self._report.event(context))
            if context.history:
                context.services.forgetting.watch(batch, context.history.session.scope)
            await context.send(batch)

    def _add_lessons(self, outcome: Outcome, batch: Batch) -> None:
        context, history, recall = self._context, self._context.history, self._recall
        settle_account(context, outcome, batch)
        blame_refusers(context, outcome, self._failover.misses if self._failover else (), batch)
        if history is None:
            return
        if recall:
            history.session.thread.recalled = recall.to_store() if context.history_ttl else ()
        rounds = [*self._earlier_rounds, outcome.served.reply] if recall and recall.calls else []
        nearly_spent = settle_session(context, history, outcome, rounds, batch)
        if not context.observing:
            self._nearly_spent = nearly_spent
        elif nearly_spent and self._report:
            self._report.would.append("handoff")

    def _describe(self, failover: Failover, result: Outcome | Served | AttemptFailed | Refusal) -> None:
        context = self._context
        # Should the rest fail, the reply still gets its headers.
        self._report = TurnReport("error" if isinstance(result, Exception) else "turn", Decision([]), "")
        with self._keeping_the_reply("describing a turn"):
            if isinstance(result, Outcome):
                report = describe_attempt(context, result.attempt, result.served)
            elif isinstance(result, Served):
                report = describe_fallback(context.decide(failover.state.demand))
            else:
                last_tried = failover.misses[-1].account if failover.misses else None
                account = failover.state.error_from if isinstance(result, AttemptFailed) else last_tried
                report = describe_error(context.decide(failover.state.demand), result, account)
            report.failed = failed_attempts(context, failover.misses)
            report.earlier_output = sum(reply.output_tokens or 0 for reply in self._earlier_rounds)
            if failover.waited:
                report.actions.append("waited")
            elif report.served and failover.first_call_at:
                report.overhead = failover.first_call_at - self._began
            self._report = report

    @contextmanager
    def _keeping_the_reply(self, doing: str) -> Iterator[None]:
        """Once a provider has answered, an error of ours is reported, and the caller still gets that answer."""
        try:
            yield
        except Exception as error:
            self._context.budget.degraded = True
            report_internal_error(doing, error, self._context.request.combo)


def _is_blank(reply: Reply, finished: Round) -> bool:
    """Whether the last round gives the client no answer. One that ran out of tokens or was refused says so itself."""
    if finished.awaits_client or reply.stop_reason not in (None, "stop", "end_turn", "tool_use", "tool_calls"):
        return False
    return bool(finished.hidden_calls) or not ("".join(reply.text).strip() or reply.usage_is_summed)
