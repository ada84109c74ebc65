"""The loop that gets a request answered: decide, rewrite, call, and after a failure go round again."""

from asyncio import sleep
from dataclasses import dataclass, replace
from time import perf_counter

from litellm_context_relay.accounts.cooldowns import pause_between_tries
from litellm_context_relay.accounts.declared import Use
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Fault, Json
from litellm_context_relay.relay.attempts import Attempt, Miss, call, share_failure
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, ClientGone, Refusal, Served
from litellm_context_relay.relay.refusals import refusal
from litellm_context_relay.relay.rewrite import Rewriter
from litellm_context_relay.routing import chances
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.failures import (
    MISMATCHES,
    MOST_CORRECTIONS,
    Failed,
    Move,
    Remedies,
    Retry,
    Stop,
    after_failure,
    after_no_fit,
)
from litellm_context_relay.routing.state import FailoverState
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.store.batch import Batch

_STEPS_PER_ACCOUNT = MOST_CORRECTIONS + 7
_SPARE_STEPS = 50
_LOOK_EVERY = 0.5
"""Seconds between a held request's looks at its client and at the accounts."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """The attempt that one of the combo's accounts answered."""

    attempt: Attempt
    served: Served


class Failover:
    """Tries a request on one account after another until one answers. A turn runs it once for each round."""

    def __init__(self, context: TurnContext, rewriter: Rewriter | None) -> None:
        self._context, self._rewriter = context, rewriter
        self.state = FailoverState(context.demand)
        self.attempt: Attempt | None = None
        """The latest."""
        self.misses: list[Miss] = []
        self.waited = 0.0
        self.first_call_at: float | None = None
        self._claims: dict[tuple[str, str], bool] = {}
        self._retries = 0
        self._fallbacks_tried = self._size_fallbacks_tried = False

    async def run(self) -> Outcome | Served:
        """The reply of an account, or as a bare `Served` that of a fallback. Raises AttemptFailed or Refusal.

        The loop ends by itself, since every step rules out an account or uses up a correction, a retry or some of
        `max_wait`. Should that ever fail to hold, it ends after `_most_steps`.
        """
        for _ in range(self._most_steps()):
            decision = await self._decide()
            if (decision.pick is None or decision.compact) and await self._pause_for_retry():
                continue

            if decision.pick is None:
                cause, back_at = await self._why_none_is_left(decision)
                if served := await self._fall_back(cause):
                    return served
                chance = await self._doubt_a_guess(decision)
                if chance is None and await self._hold_until(back_at):
                    continue
                decision = chance or chances.try_as_it_is(decision, self.state.demand) or decision
                if decision.pick is None:
                    raise cause
            elif decision.compact and (served := await self._fall_back_for_size(decision.pick)):
                return served

            try:
                attempt = self.attempt = await self._prepare(decision, decision.pick)
            except CannotFit:
                self.state = after_no_fit(self.state, decision.pick.id, decision.pick.room).state
                continue
            if not await self._context.claim(attempt.route, attempt.claimed):
                continue
            try:
                return Outcome(attempt, await call(self._context, attempt))
            except AttemptFailed as error:
                step = await self._learn(Miss(attempt, error), decision.pick)
                self.state = step.state
                if isinstance(step, Stop):
                    if served := await self._context.upstream.fall_back(error, self._for_fallback):
                        return served
                    raise
        raise (await self._why_none_is_left(self._context.decide(self.state.demand)))[0]

    def stay(self, outcome: Outcome) -> None:
        """Makes the account that has answered a round the first choice for the next round."""
        if not self.state.demand.is_detour:
            home, now = outcome.attempt.route.account.id, self._context.services.clock()
            self.state = replace(
                self.state, demand=replace(self.state.demand, home=home, since=now, at_user_turn=False)
            )

    def _most_steps(self) -> int:
        """A held request makes at most one attempt a second on each account."""
        accounts, seconds_held = len(self._context.request.routes), int(self._context.settings.max_wait)
        return accounts * (_STEPS_PER_ACCOUNT + seconds_held) + _SPARE_STEPS

    async def _decide(self) -> Decision:
        """A pick's handoff and stored history are read only once it is picked, and their size can change the pick."""
        context = self._context
        while True:
            demand = self.state.demand
            decision = context.decide(demand)
            recheck = chances.recheck(decision, demand, context.settings, context.services.clock())
            if recheck and recheck.pick and await self._claim("recheck", recheck.pick, context.settings.recheck_after):
                decision = recheck
            await self._look_up(decision)
            if self.state.demand == demand:  # as it is by an account's second look-up at the latest
                return decision

    async def _look_up(self, decision: Decision) -> None:
        if decision.pick and self._rewriter:
            self.state = replace(self.state, demand=await self._rewriter.look_up(decision, decision.pick, self.state))

    async def _doubt_a_guess(self, decision: Decision) -> Decision | None:
        """The decision that tries an account which is out only by our guess, if this request gets that try."""
        context, taken = self._context, set[str]()
        now = context.services.clock()
        while (
            chance := chances.doubt_a_guess(decision, self.state.demand, context.settings, now, taken)
        ) and chance.pick:
            if await self._claim("try", chance.pick, pause_between_tries(0)):
                return chance
            taken.add(chance.pick.id)
        return None

    async def _claim(self, job: str, pick: Verdict, seconds: float) -> bool:
        """Whether this is the one request, on any worker and within `seconds`, that may try a cooling account."""
        context, batch = self._context, Batch()
        if (job, pick.id) not in self._claims:
            claim = context.services.accounts.claim(batch, job, context.route(pick.id).name, seconds)
            # Without Redis a recheck can wait, but a request's last chance cannot.
            self._claims[job, pick.id] = bool(claim.value) if await context.send(batch) else job == "try"
        return self._claims[job, pick.id]

    async def _prepare(self, decision: Decision, pick: Verdict) -> Attempt:
        """Raises CannotFit or ClientGone."""
        await self._look_up(decision)
        sent = await self._rewriter.rewrite(decision, pick, self.state) if self._rewriter else None
        if sent is None and decision.compact:  # a history past our limits
            raise CannotFit(self.state.demand.tokens or 0)
        if self.first_call_at is None:
            self.first_call_at = perf_counter()
        else:
            await self._check_client()
        route, now = self._context.route(pick.id), self._context.services.clock()
        return Attempt(route, decision, self.state, sent, now, Use(1, sent.size.tokens if sent else 0))

    async def _learn(self, miss: Miss, pick: Verdict) -> Retry | Move | Stop:
        context, route, sent, failure = self._context, miss.attempt.route, miss.attempt.sent, miss.error.failure
        self.misses.append(miss)
        cooling_until = await share_failure(context, miss)
        if failure.fault is Fault.LOCAL_LIMIT and await context.services.summary_queue.make_way(pick.id):
            return Retry(self.state)
        remedies = self._rewriter.remedies(route, sent, failure) if self._rewriter and sent else Remedies()
        failed = Failed(
            route, failure, pick.room, sent.size if sent else None, cooling_until, remedies, context.services.clock()
        )
        return after_failure(self.state, failed, context.request.routes)

    def _error_of(self, account: str | None) -> AttemptFailed | None:
        return next((miss.error for miss in reversed(self.misses) if miss.account == account), None)

    async def _pause_for_retry(self) -> bool:
        """The last account that can take the request as it is keeps the operator's `num_retries`."""
        error = self._error_of(self.state.retry_on)
        pause = self._context.upstream.retry_pause(error, self._retries) if error else None
        if pause is None:
            return False
        self._retries += 1
        await sleep(pause)
        self.state = self.state.with_retry()
        return True

    async def _why_none_is_left(self, decision: Decision) -> tuple[AttemptFailed | Refusal, float | None]:
        """The error for the caller, and the time at which an account that could serve is back."""
        demand, account = self.state.demand, self.state.error_from
        ours = await refusal(self._context, self._rewriter, decision, demand)
        back_at, own = ours.next_try if isinstance(ours, AllOut) else None, self._error_of(account)
        if own is None or (back_at and account and demand.tried[account].fault in MISMATCHES):
            return ours, back_at
        return own, back_at

    async def _fall_back(self, cause: AttemptFailed | Refusal) -> Served | None:
        tried, self._fallbacks_tried = self._fallbacks_tried, True
        return None if tried else await self._context.upstream.fall_back(cause, self._for_fallback)

    async def _fall_back_for_size(self, pick: Verdict) -> Served | None:
        """The operator's `context_window_fallbacks` beat compacting, unless an operator chose this account."""
        if self._size_fallbacks_tried or pick.id == self.state.demand.preferred:
            return None
        self._size_fallbacks_tried = True
        return await self._context.upstream.fall_back_for_size(self._for_fallback)

    async def _for_fallback(self) -> Json:
        return await self._rewriter.for_fallback() if self._rewriter else {}

    async def _hold_until(self, back_at: float | None) -> bool:
        """Waits until an account is back. False if none will be within what is left of `max_wait`."""
        context = self._context
        while back_at and self.waited + (wait := back_at - context.services.clock()) <= context.settings.max_wait:
            pause = min(max(wait, 0) + 0.01, _LOOK_EVERY)
            await sleep(pause)
            self.waited += pause
            await self._check_client()
            await context.services.refresh_accounts(context.request.routes)
            if wait < pause or context.decide(self.state.demand).pick:
                return True
        return False

    async def _check_client(self) -> None:
        if await self._context.upstream.client_gone():
            raise ClientGone("the client has left")
