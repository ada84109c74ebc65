"""The loop that gets a request answered: decide, rewrite, call, and after a failure go round again."""

from asyncio import sleep
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

from litellm_context_relay.accounts.cooldowns import pause_between_tries
from litellm_context_relay.accounts.declared import Use
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Fault, Json
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.learn import learn_from_miss
from litellm_context_relay.relay.outcome import Attempt, Hit, Miss, Outcome
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, CallOptions, ClientGone, Refusal, Served
from litellm_context_relay.relay.refusals import refusal
from litellm_context_relay.relay.rewrite import Rewriter, has_stored_parts
from litellm_context_relay.relay.rewritten import as_it_came, for_account, remedies
from litellm_context_relay.relay.settle import settle
from litellm_context_relay.routing import chances
from litellm_context_relay.routing.decide import Decision, decide
from litellm_context_relay.routing.failures import MISMATCHES, MOST_CORRECTIONS, Failed, after_failure, after_no_fit
from litellm_context_relay.routing.state import FailoverState
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.store.batch import Batch

_STEPS_PER_ACCOUNT = MOST_CORRECTIONS + 7
_SPARE_STEPS = 50
_LOOK_EVERY = 0.5
"""Seconds between a held request's looks at its client and at the accounts."""


class Failover:
    """One round of a turn: tries the request on one account after another, until one answers."""

    def __init__(self, context: TurnContext, rewriter: Callable[[], Rewriter], outcome: Outcome, began: float) -> None:
        """`rewriter` is called only if there is something to rewrite. `outcome` has the earlier rounds."""
        self._context, self._rewriter, self._began = context, rewriter, began
        self._pool = context.services.tracker.pool(context.pool.ranking) if outcome.earlier else context.pool
        self.outcome = outcome

    async def run(self) -> Outcome:
        """Every step rules out an account or uses up a correction, a retry or some of `max_wait`, so the loop ends."""
        context = self._context
        most_steps = len(context.request.routes) * (_STEPS_PER_ACCOUNT + int(context.settings.max_wait)) + _SPARE_STEPS
        try:
            for _ in range(most_steps):
                if await self._step():
                    return self.outcome
            raise (await self._why_none_is_left(self._decision()))[0]
        except (AttemptFailed, Refusal) as error:
            return replace(self.outcome, decision=self._decision(), error=error)

    @property
    def _state(self) -> FailoverState:
        return self.outcome.state

    @_state.setter
    def _state(self, state: FailoverState) -> None:
        self.outcome = replace(self.outcome, state=state)

    async def _step(self) -> bool:
        """True once something has answered. Raises AttemptFailed or Refusal if nothing will."""
        decision = await self._decide()
        if (decision.pick is None or decision.compact) and await self._pause_for_retry():
            return False
        if decision.pick is None:
            cause, back_at = await self._why_none_is_left(decision)
            if await self._fall_back("out", cause):
                return True
            chance = await self._doubt_a_guess(decision)
            if chance is None and await self._hold_until(back_at, decision):
                return False
            decision = chance or chances.try_as_it_is(decision) or decision
            if decision.pick is None:
                raise cause
        elif decision.changes_request and decision.pick.id != self._state.demand.preferred:
            # The operator's `context_window_fallbacks` beat compacting, and a short wait beats any change.
            if decision.compact and await self._fall_back("size"):
                return True
            if not self._is_used_to(decision, decision.pick) and await self._hold_until(decision.whole_from, decision):
                return False
        return await self._try(decision, decision.pick)

    def _is_used_to(self, decision: Decision, pick: Verdict) -> bool:
        """Whether the session's last turn was changed for the pick too, so that waiting would spare it nothing."""
        thread = self._context.history.session.thread if self._context.history else None
        return thread is not None and pick.id == (thread.compacted_on if decision.compact else thread.account)

    async def _try(self, decision: Decision, pick: Verdict) -> bool:
        try:
            attempt = await self._prepare(decision, pick)
        except CannotFit:
            self._state = after_no_fit(self._state, pick.id, pick.room)
            return False
        if not await self._context.claim(attempt.route, attempt.claimed, pick.health.usable):
            self._pool = self._context.services.tracker.pool(self._pool.ranking)
            return False
        overhead = self.outcome.overhead or perf_counter() - self._began
        self.outcome = replace(self.outcome, decision=decision, trying=attempt, overhead=overhead)
        try:
            self.outcome = replace(self.outcome, hit=Hit(attempt, await self._call(attempt)))
        except AttemptFailed as error:
            if not await self._goes_on_after(Miss(attempt, error), pick):
                if not await self._fall_back("error", error):
                    raise
                return True
        return self.outcome.hit is not None

    def _decision(self) -> Decision:
        context = self._context
        return decide(self._pool, self._state.demand, context.settings, context.services.clock(), self.outcome.decision)

    async def _decide(self) -> Decision:
        """A pick's handoff and stored history are read only once it is picked, and their size can change the pick."""
        context, read = self._context, set(self._context.just_read)
        while True:
            demand, decision = self._state.demand, self._decision()
            recheck, pause = chances.recheck(decision), context.settings.recheck_after
            if recheck and recheck.pick and await self._claim_try("recheck", recheck.pick, pause):
                decision = recheck
            if (pick := decision.pick) is None:
                return decision
            context.services.tracker.note_picked(pick.id)
            if pick.id not in read:
                read.add(pick.id)
                self._pool = await context.pool_after_reading([self._pool.route(pick.id)])
                continue
            await self._look_up(decision, pick)
            if self._state.demand is demand:  # as it is by an account's second look-up at the latest
                return decision

    def _needs_rewriter(self, decision: Decision, pick: Verdict) -> bool:
        return bool(self.outcome.earlier) or has_stored_parts(self._context, decision, pick)

    async def _look_up(self, decision: Decision, pick: Verdict) -> None:
        if self._needs_rewriter(decision, pick):
            demand = await self._rewriter().look_up(decision, pick, self._state)
            if demand != self._state.demand:
                self._state = replace(self._state, demand=demand)

    async def _doubt_a_guess(self, decision: Decision) -> Decision | None:
        """The decision that tries an account which is out only by our guess, if this request gets that try."""
        taken = set[str]()
        while (chance := chances.doubt_a_guess(decision, taken)) and chance.pick:
            if await self._claim_try("try", chance.pick, pause_between_tries(0)):
                return chance
            taken.add(chance.pick.id)
        return None

    async def _claim_try(self, job: str, pick: Verdict, seconds: float) -> bool:
        """Whether this is the one request, on any worker and within `seconds`, that may try a cooling account."""
        context, batch, claims = self._context, Batch(), self._state.claims
        if (job, pick.id) not in claims:
            claim = context.services.accounts.claim(batch, job, self._pool.route(pick.id).name, seconds)
            # Without Redis a recheck can wait, but a request's last chance cannot.
            won = bool(claim.value) if await context.send(batch) else job == "try"
            self._state = replace(self._state, claims={**claims, (job, pick.id): won})
        return self._state.claims[job, pick.id]

    async def _prepare(self, decision: Decision, pick: Verdict) -> Attempt:
        """Raises CannotFit or ClientGone."""
        context, sent = self._context, None
        if self._needs_rewriter(decision, pick):
            await self._look_up(decision, pick)
            sent = await self._rewriter().rewrite(decision, pick, self._state)
        elif context.history:
            sent = for_account(context, as_it_came(context.history, self._state.demand), pick, self._state)
        elif decision.compact:  # a history past our limits
            raise CannotFit(self._state.demand.tokens or 0)
        if self.outcome.overhead is not None or decision.compact:  # an earlier attempt or a summary took time
            await self._check_client()
        claimed = Use.estimate(self._pool.route(pick.id), sent.size.tokens if sent else 0)
        return Attempt(self._pool.route(pick.id), decision, self._state, sent, context.services.clock(), claimed)

    async def _call(self, attempt: Attempt) -> Served:
        context, sent = self._context, attempt.sent
        options = CallOptions(
            bridge=bool(sent and sent.bridge),
            can_move=bool(context.request.body.get("stream")) and attempt.decision.has_another,
            offers_recall=bool(attempt.compaction and attempt.compaction.offers_recall),
            errors=context.settings.errors,
        )
        return await context.upstream.call(attempt.route, sent.conv.body if sent else context.request.body, options)

    async def _goes_on_after(self, miss: Miss, pick: Verdict) -> bool:
        """Shares what the failure teaches, and says whether the request may be tried again anywhere."""
        context, services, route, sent = self._context, self._context.services, miss.attempt.route, miss.attempt.sent
        failure, now = miss.error.failure, services.clock()
        lessons = learn_from_miss(context, miss, services.tracker.state(route), now)
        await settle(context, lessons)
        self._pool = services.tracker.pool(self._pool.ranking)
        self.outcome = replace(self.outcome, misses=(*self.outcome.misses, miss))
        if failure.fault is Fault.LOCAL_LIMIT and await services.summary_queue.make_way(pick.id):
            return True
        cooling_until = cooldown.until if (cooldown := lessons.accounts[0].new.cooldown) else None
        ways = remedies(context, route, sent, failure)
        failed = Failed(route, failure, pick.room, sent.size if sent else None, cooling_until, ways, now)
        self._state = after_failure(self._state, failed, context.request.routes)
        return not self._state.is_over

    def _error_of(self, account: str | None) -> AttemptFailed | None:
        return next((miss.error for miss in reversed(self.outcome.misses) if miss.attempt.account == account), None)

    async def _pause_for_retry(self) -> bool:
        """The last account that can take the request as it is keeps the operator's `num_retries`."""
        error = self._error_of(self._state.retry_on)
        pause = self._context.upstream.retry_pause(error, self._state.retries) if error else None
        if pause is not None:
            await sleep(pause)
            self._state = self._state.with_retry()
        return pause is not None

    async def _why_none_is_left(self, decision: Decision) -> tuple[AttemptFailed | Refusal, float | None]:
        """The error for the caller, and the time at which an account that could serve may be tried again."""
        account = self._state.error_from
        ours = await refusal(self._context, self._rewriter() if self._context.history else None, decision)
        back_at, own = ours.next_try if isinstance(ours, AllOut) else None, self._error_of(account)
        if own is None or (back_at and account and self._state.demand.tried[account].fault in MISMATCHES):
            return ours, back_at
        return own, back_at

    async def _fall_back(self, occasion: str, cause: AttemptFailed | Refusal | None = None) -> bool:
        """Whether one of the operator's fallbacks has answered. Without a `cause`, only those for size are tried."""
        # Another group's stream is not read, so it could not be joined to a broken one.
        if occasion in self._state.fallen_back or self._state.seam:
            return False
        self._state = replace(self._state, fallen_back={*self._state.fallen_back, occasion})

        async def changes() -> Json:
            return await self._rewriter().for_fallback() if self._context.history else {}

        if served := await self._context.upstream.fall_back(cause, changes):
            self.outcome = replace(self.outcome, decision=self._decision(), fallback=served)
        return served is not None

    async def _hold_until(self, back_at: float | None, before: Decision) -> bool:
        """Waits until an account is back. False if none will be within what is left of `max_wait`."""
        context, clock = self._context, self._context.services.clock
        while back_at and self.outcome.waited + (wait := back_at - clock()) <= context.settings.max_wait:
            pause = min(max(wait, 0) + 0.01, _LOOK_EVERY)
            await sleep(pause)
            self.outcome = replace(self.outcome, waited=self.outcome.waited + pause)
            await self._check_client()
            self._pool = await context.pool_after_reading(context.request.routes)
            if wait < pause or _picked(self._decision()) != _picked(before):
                return True
        return False

    async def _check_client(self) -> None:
        if await self._context.upstream.client_gone():
            raise ClientGone("the client has left")


def _picked(decision: Decision) -> str | None:
    return decision.pick.id if decision.pick else None
