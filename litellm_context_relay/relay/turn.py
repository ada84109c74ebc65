"""One request of a combo, from its read of Redis to the delivery of its reply.

context = await load(request)          one read
outcome = await Failover(...).run()    decide, rewrite, call; once more for each further round
lessons = learn(context, outcome)      pure
await settle(context, lessons)         one write
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

from litellm_context_relay.accounts import learning
from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.threads import working_for
from litellm_context_relay.events.event import Headline
from litellm_context_relay.relay import describe, rounds
from litellm_context_relay.relay.context import TurnContext, load
from litellm_context_relay.relay.failover import Failover
from litellm_context_relay.relay.learn import Lessons, When, can_wait, learn, learn_from_hit, quota_of
from litellm_context_relay.relay.notice import notice_for
from litellm_context_relay.relay.outcome import Hit, Outcome
from litellm_context_relay.relay.ports import Joining, Request, Served, Upstream
from litellm_context_relay.relay.prepare import prepare_for_switch
from litellm_context_relay.relay.rewrite import Rewriter
from litellm_context_relay.relay.services import Services
from litellm_context_relay.relay.settle import settle
from litellm_context_relay.relay.stock import StockRouting
from litellm_context_relay.replay.recording import as_given
from litellm_context_relay.routing.state import FailoverState
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.wire import Reply
from litellm_context_relay.wire.joining import Round, Seam
from litellm_context_relay.wire.joining.notices import without_notice


class Turn:
    """The adapter calls `run`, then `delivered` if the reply reaches the client, and at last `close`."""

    _context: TurnContext

    def __init__(self, services: Services, request: Request, upstream: Upstream, budget: TimeBudget) -> None:
        self._services, self._request, self._upstream, self._budget = services, request, upstream, budget
        self._began = perf_counter()
        self._routing: Failover | StockRouting | None = None
        """It holds the outcome so far."""
        self._built_rewriter: Rewriter | None = None
        self._lessons: Lessons | None = None
        """Set once the provider's reply is over."""
        self._is_settled = False

    @property
    def headline(self) -> Headline | None:
        if self._routing is None:
            return None
        with self._keeping_the_reply("describing a turn"):
            return describe.headline(self._context, self._outcome, degraded=self._budget.degraded)
        return Headline("", actions=("degraded",))

    @property
    def finished(self) -> bool:
        """An account has given its whole answer, and something waits for that to reach the client."""
        hit = self._routing and self._routing.outcome.hit
        if not (hit and self._lessons) or not hit.served.reply.finished or hit.served.cached or hit.served.failure:
            return False
        sent = hit.attempt.sent
        return self._context.takes_handoffs and (
            self._lessons.handoff_is_due or bool(sent and sent.handoff and sent.handoff.name)
        )

    @property
    def stores_reply_as_given(self) -> bool:
        """The reply's text goes into a chain, which must not hold what a guardrail keeps from the client."""
        return self._request.guarded_reply and self._routing is not None and self._context.history_ttl > 0

    async def run(self) -> object:
        """Returns LiteLLM's response. Raises AttemptFailed or Refusal.

        Any other error is the relay's own. It is raised only while no provider has answered, so the adapter may
        send the request again.
        """
        with self._budget, working_for(self._request.caller):
            context = self._context = await load(self._services, self._request, self._upstream, self._budget)
            start = Outcome(FailoverState(context.demand))
            served = await self._round(StockRouting(context) if context.is_routed_by_litellm else self._failover(start))
        if (hit := self._outcome.hit) is None:
            await self._end()
            return served.response
        notice, hides_calls = self._notice(hit), bool(hit.attempt.compaction and hit.attempt.compaction.offers_recall)
        is_joined = bool(notice) or hides_calls
        may_resume = served.streaming and rounds.may_resume(context)
        self._follow(hit, ends_if_whole=not is_joined, ends_if_broken=not (is_joined or may_resume))
        if is_joined or may_resume:
            joining = Joining(self._after_answer, self._after_break, notice, hides_calls)
            return await self._upstream.join(served, joining)
        if not served.streaming:
            await self._end()
        return served.response

    async def store_as_given(self, given: Reply) -> None:
        context, outcome, history, batch = self._context, self._outcome, self._context.history, Batch()
        given = without_notice(given) if context.settings.notify else given
        accepted = outcome.accepted(as_given(outcome.reply, given))
        if history and accepted and outcome.hit and not outcome.hit.served.cached:
            self._services.replay.record(batch, history.session.scope, accepted, context.history_ttl)
            self._services.forgetting.watch(batch, history.session.scope)
            await context.send(batch)

    async def delivered(self) -> None:
        """The whole reply is on its way to a client that is still there, and no guardrail has blocked it."""
        if not self.finished:
            return
        context, hit, history, lessons = self._context, self._outcome.hit, self._context.history, self._lessons
        if hit and hit.attempt.sent and history and lessons:
            with self._keeping_the_reply("handing over"), self._budget:
                if (handoff := hit.attempt.sent.handoff) and handoff.name:
                    await self._services.handoffs.delete(history.session.scope, handoff.name)
                if lessons.handoff_is_due:
                    prepare_for_switch(context, history, self._rewriter(), hit, lessons)

    async def close(self) -> None:
        """The reply has been sent, or the client has left."""
        if self._routing and (self._outcome.hit or self._lessons):
            await self._end(is_closed=True)

    @property
    def _outcome(self) -> Outcome:
        assert self._routing, "the turn has not begun"
        return self._routing.outcome

    @_outcome.setter
    def _outcome(self, outcome: Outcome) -> None:
        assert self._routing, "the turn has not begun"
        self._routing.outcome = outcome

    def _rewriter(self) -> Rewriter:
        assert self._context.history, "only a conversation is rewritten"
        self._built_rewriter = self._built_rewriter or Rewriter(self._context, self._context.history)
        return self._built_rewriter

    def _failover(self, outcome: Outcome) -> Failover:
        return Failover(self._context, self._rewriter, outcome, self._began)

    async def _round(self, routing: Failover | StockRouting) -> Served:
        """Gets one answer from a model. Raises AttemptFailed or Refusal, and the turn has then ended."""
        self._routing = routing
        outcome = routing.outcome = await routing.run()
        if served := outcome.hit.served if outcome.hit else outcome.fallback:
            return served
        await self._end()
        raise outcome.error or AssertionError("a round ends with an answer or an error")

    def _notice(self, hit: Hit) -> str:
        context = self._context
        if not (context.settings.notify and context.history) or context.is_routed_by_litellm:
            return ""
        with self._keeping_the_reply("writing a notice"):
            notice = notice_for(context, context.history, hit.attempt, self._services.clock())
            self._outcome = replace(self._outcome, told=notice.told)
            return notice.text
        return ""

    async def _after_answer(self, finished: Round) -> Served | None:
        """The next round's reply if the model asked for a recall. None ends the turn."""
        hit = self._outcome.hit
        following = rounds.after_answer(self._context, self._outcome, finished, self._rewriter())
        if hit is None or following.hit:
            self._outcome = following
            await self._end()
            if following.error:
                raise following.error
            return None
        with self._budget, working_for(self._request.caller):
            await self._settle_call(hit)
            served = await self._round(self._failover(following))
        if self._outcome.hit:
            self._follow(self._outcome.hit)
        return served

    async def _after_break(self, can_resume: bool) -> tuple[Served, Seam] | None:
        """The stream that is to give the rest of a broken answer. None ends the turn."""
        context = self._context
        with self._budget, working_for(self._request.caller):
            if can_resume and (hit := self._outcome.hit) and rounds.may_resume(context):
                self._outcome = replace(self._outcome, hit=(hit := await self._settle_call(hit)))
                if following := rounds.after_break(context, self._outcome, hit):
                    self._routing = self._failover(following)
                    outcome = self._outcome = await self._routing.run()
                    if outcome.hit and outcome.state.seam:
                        self._follow(outcome.hit)
                        return outcome.hit.served, outcome.state.seam
        self._outcome = rounds.given_up(self._outcome)
        await self._end()
        return None

    async def _settle_call(self, hit: Hit) -> Hit:
        """Stores what a call has shown of its account, where the turn may go on."""
        services = self._services
        before = services.tracker.state(hit.attempt.route)
        lesson = learn_from_hit(self._context, hit, before, services.clock())
        await settle(self._context, Lessons((lesson,)))
        return replace(hit, is_settled=True)

    def _follow(self, hit: Hit, *, ends_if_whole: bool = False, ends_if_broken: bool = False) -> None:
        """Arranges for the end of an account's stream to end the turn, where no joiner will say what follows."""
        served, services = hit.served, self._services

        async def end_of_stream() -> None:
            if ends_if_whole if served.reply.finished and not served.failure else ends_if_broken:
                await self._end()

        if not served.streaming:
            return
        served.on_end, served.estimate = end_of_stream, hit.attempt.sent.size.tokens if hit.attempt.sent else 0
        # A stream can last minutes, and other requests should not wait that long to hear about its account.
        with self._keeping_the_reply("sharing an account's state"):
            route, now = hit.attempt.route, services.clock()
            before = services.tracker.state(route)
            new = learning.from_success(before, route, hit.attempt.started, quota_of(hit, now), now)
            if not served.cached and learning.is_news(before, new):
                services.tracker.learn(services.outbox.batch(), route.name, new)

    async def _end(self, *, is_closed: bool = False) -> None:
        """The provider's reply is over. What the next turn needs is stored now, and the rest after the last byte."""
        context, services = self._context, self._services
        if self._is_settled:
            return
        with self._keeping_the_reply("storing a turn"):
            outcome, now = self._outcome, services.clock()
            if not is_closed and can_wait(context, outcome, now):
                return
            if self._built_rewriter and (recall := self._built_rewriter.shortener.recall):
                outcome = replace(outcome, recalled=recall.to_store(queries=context.history_ttl > 0))
            lessons = self._lessons = self._lessons or learn(context, outcome, services.tracker.state, now)
            # Any wait before the last byte lets LiteLLM's logging run first, which takes longer than all of our work.
            if is_closed or lessons.when is When.BEFORE_THE_LAST_BYTE:
                self._is_settled = True
                event = describe.event(context, outcome, lessons, now, degraded=self._budget.degraded)
                await settle(context, lessons, outcome, event)

    @contextmanager
    def _keeping_the_reply(self, doing: str) -> Iterator[None]:
        """Once a provider has answered, an error of ours is reported, and the caller still gets that answer."""
        try:
            yield
        except Exception as error:
            self._budget.degraded = True
            report_internal_error(doing, error, self._request.combo)
