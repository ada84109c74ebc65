"""The loop that gets a request answered: decide, rewrite, call, and after a failure go round again."""

from asyncio import sleep
from dataclasses import dataclass, replace
from time import perf_counter

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, ClientGone, Refusal, Served
from litellm_context_relay.relay.refusals import refusal
from litellm_context_relay.relay.rewrite import Rewriter, Rewritten
from litellm_context_relay.routing.decide import Decision, worth_rechecking
from litellm_context_relay.routing.failures import (
    MOST_CORRECTIONS,
    Failed,
    FailoverState,
    Move,
    Retry,
    Stop,
    after_failure,
    after_no_fit,
)
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.store.batch import Batch

_STEPS_PER_ACCOUNT = MOST_CORRECTIONS + 7
_SPARE_STEPS = 50
_LOOK_EVERY = 0.5
"""Seconds between a held request's looks at its client and at the accounts."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """A reply from one of the combo's accounts, and how it came about."""

    served: Served
    route: Route
    decision: Decision
    state: FailoverState
    sent: Rewritten | None
    """None for a request that is never rewritten."""

    @property
    def is_detour(self) -> bool:
        return self.state.demand.is_detour


class Failover:
    """Tries a request on one account after another until one answers."""

    def __init__(self, context: TurnContext, rewriter: Rewriter | None) -> None:
        self._context, self._rewriter = context, rewriter
        self.state = FailoverState(context.demand)
        self.decision = Decision([])
        """The latest."""
        self.failures: list[tuple[str, AttemptFailed]] = []
        """Each failed attempt, with its account."""
        self.waited = 0.0
        self.first_call_at: float | None = None
        self._rechecking: str | None = None
        self._retries = 0
        self._fallbacks_tried = self._size_fallbacks_tried = False

    async def run(self) -> Outcome | Served:
        """The reply of an account, or as a bare `Served` that of a fallback. Raises AttemptFailed or Refusal.

        The loop ends by itself, since every step rules out an account or uses up a correction, a retry or some of
        `max_wait`. Should that ever fail to hold, it ends after `_most_steps`.
        """
        for _ in range(self._most_steps()):
            decision = self.decision = await self._decide()
            pick = decision.pick

            if (pick is None or decision.compact) and await self._pause_for_retry():
                continue

            if pick is None:
                cause, back_at = await self._why_none_is_left()
                if served := await self._fall_back(cause):
                    return served
                if not await self._hold_until(back_at):
                    raise cause
                continue

            if decision.compact and (served := await self._fall_back_for_size(pick)):
                return served

            try:
                sent = await self._rewriter.rewrite(decision, pick, self.state) if self._rewriter else None
                if sent is None and decision.compact:  # a history past our limits
                    raise CannotFit(self.state.demand.tokens or 0)
            except CannotFit:
                self.state = after_no_fit(self.state, pick.id, pick.room).state
                continue

            route, started = self._context.route(pick.id), self._context.services.clock()
            try:
                served = await self._call(route, sent)
            except AttemptFailed as error:
                step = await self._learn(pick, sent, started, error)
                self.state = step.state
                if not isinstance(step, Stop):
                    continue
                if served := await self._context.upstream.fall_back(error):
                    return served
                raise
            served.started = started
            return Outcome(served, route, decision, self.state, sent)
        raise (await self._why_none_is_left())[0]

    def _most_steps(self) -> int:
        """A held request makes at most one attempt a second on each account."""
        accounts, seconds_held = len(self._context.request.routes), int(self._context.settings.max_wait)
        return accounts * (_STEPS_PER_ACCOUNT + seconds_held) + _SPARE_STEPS

    async def _decide(self) -> Decision:
        """A pick's handoff and stored history are read only once it is picked, and their size can change the pick."""
        while True:
            decision = await self._with_recheck(self._context.decide(self.state.demand))
            if decision.pick is None or self._rewriter is None:
                return decision
            demand = await self._rewriter.look_up(decision, decision.pick, self.state)
            if demand == self.state.demand:  # as it is by an account's second look-up at the latest
                return decision
            self.state = replace(self.state, demand=demand)

    async def _with_recheck(self, decision: Decision) -> Decision:
        """Picks a cooling account instead, if this is the one request on any worker that may try it."""
        context, services = self._context, self._context.services
        recheck = worth_rechecking(decision, self.state.demand, context.settings, services.clock())
        if recheck is None or recheck.pick is None:
            return decision
        if self._rechecking != recheck.pick.id:
            batch, name = Batch(), context.route(recheck.pick.id).name
            claim = services.accounts.claim(batch, "recheck", name, context.settings.recheck_after)
            if not await context.send(batch) or not claim.value:
                return decision
            self._rechecking = recheck.pick.id
        return recheck

    async def _call(self, route: Route, sent: Rewritten | None) -> Served:
        if self.first_call_at is None:
            self.first_call_at = perf_counter()
        else:
            await self._check_client()
        return await self._context.upstream.call(route, sent.conv.body if sent else self._context.request.body)

    async def _learn(
        self, pick: Verdict, sent: Rewritten | None, started: float, error: AttemptFailed
    ) -> Retry | Move | Stop:
        """Tells all workers what the failure says about the account, and returns this request's next step."""
        context, services, failure = self._context, self._context.services, error.failure
        route, batch, cooldown = context.route(pick.id), Batch(), None
        self.failures.append((pick.id, error))
        if failure.fault is Fault.LOCAL_LIMIT and await services.summary_queue.make_way(pick.id):
            return Retry(self.state)
        if failure.fault is Fault.OVERFLOW and failure.limit is None and sent and sent.is_text_only:
            services.tracker.too_large(batch, route, started, sent.size.tokens)
        if not (failure.fault is Fault.AUTH and route.credential):
            cooldown = services.tracker.failed(batch, route, started, failure, error.quota)
        await context.send(batch)
        has_more_state = bool(
            failure.fault is Fault.FOREIGN_STATE
            and self._rewriter
            and sent
            and self._rewriter.has_more_state(route.account, sent)
        )
        size, cooling_until = sent.size if sent else None, cooldown.until if cooldown else None
        failed = Failed(route, failure, pick.room, size, cooling_until, has_more_state)
        return after_failure(self.state, failed, context.request.routes)

    def _own_error(self) -> AttemptFailed | None:
        return next((error for account, error in reversed(self.failures) if account == self.state.error_from), None)

    async def _pause_for_retry(self) -> bool:
        """The last account that can take the request as it is keeps the operator's `num_retries`."""
        account, error = self.state.error_from, self._own_error()
        if account is None or error is None or error.failure.fault not in (Fault.SERVER, Fault.LOCAL_LIMIT):
            return False
        pause = self._context.upstream.retry_pause(error, self._retries)
        if pause is None:
            return False
        self._retries += 1
        await sleep(pause)
        self.state = self.state.with_another_try(account)
        return True

    async def _why_none_is_left(self) -> tuple[AttemptFailed | Refusal, float | None]:
        """The error for the caller, and the time at which an account that could serve is back."""
        ours = await refusal(self._context, self._rewriter, self.decision, self.state.demand)
        back_at, own = ours.retry_at if isinstance(ours, AllOut) else None, self._own_error()
        if own is None or (back_at and own.failure.fault is Fault.UNSUPPORTED):
            return ours, back_at
        return own, back_at

    async def _fall_back(self, cause: AttemptFailed | Refusal) -> Served | None:
        tried, self._fallbacks_tried = self._fallbacks_tried, True
        return None if tried else await self._context.upstream.fall_back(cause)

    async def _fall_back_for_size(self, pick: Verdict) -> Served | None:
        """The operator's `context_window_fallbacks` beat compacting, unless an operator chose this account."""
        if self._size_fallbacks_tried or pick.id == self.state.demand.preferred:
            return None
        self._size_fallbacks_tried = True
        return await self._context.upstream.fall_back_for_size()

    async def _hold_until(self, back_at: float | None) -> bool:
        """Waits until an account is back. False if none will be within what is left of `max_wait`."""
        context = self._context
        while back_at and self.waited + (wait := back_at - context.services.clock()) <= context.settings.max_wait:
            pause = min(max(wait, 0) + 0.01, _LOOK_EVERY)
            await sleep(pause)
            self.waited += pause
            await self._check_client()
            await context.refresh_accounts(context.request.routes)
            if wait < pause or context.decide(self.state.demand).pick:
                return True
        return False

    async def _check_client(self) -> None:
        if await self._context.upstream.client_gone():
            raise ClientGone("the client has left")
