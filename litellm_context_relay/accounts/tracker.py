"""Account states, read from Redis on every request, with this worker's last knowledge as the stand-by."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from cachetools import LRUCache

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.health import penalty, reset_time
from litellm_context_relay.accounts.orders import Orders, OrderStore
from litellm_context_relay.accounts.state import AccountState, Candidate, Cooldown, Limits, Reading
from litellm_context_relay.accounts.store import AccountStore, Learned
from litellm_context_relay.core.records import Failure, Fault, Quota, QuotaWindow
from litellm_context_relay.store.batch import Batch

_MEMORY = 3600
"""Seconds for which a record outlives what it says, so that strikes add up and late replies lose."""
_LIMITS_LIFE = 24 * 3600
_FIELDS = {Reading: "reading", Cooldown: "cooldown", Limits: "limits"}
_NOTHING = AccountState()


class AccountTracker:
    """Turns replies and failures into account states, and shares them with all workers."""

    def __init__(self, accounts: AccountStore, orders: OrderStore, clock: Callable[[], float]) -> None:
        self._accounts, self._orders, self._clock = accounts, orders, clock
        self._known: LRUCache[str, AccountState] = LRUCache(10_000)
        self.orders = Orders()

    def read(self, batch: Batch, routes: Sequence[Route]) -> Callable[[], None]:
        """Adds the reads to `batch`. Call the result if Redis answered; `candidates` works either way."""
        states = self._accounts.read(batch, [route.name for route in routes])
        counts = [[self._accounts.read_count(batch, r.account.id, quota) for quota in r.declared] for r in routes]
        orders, asked_at = self._orders.read(batch), self._clock()

        def take() -> None:
            self.orders, now = orders(), self._clock()
            for route, state, windows in zip(routes, states(), counts, strict=True):
                if windows:
                    state = replace(state, counted=tuple(window(now) for window in windows))
                # A failure that arrived during the read is not in it yet.
                cooldown = self.state(route).cooldown
                if cooldown and cooldown.at > asked_at:
                    state = replace(state, cooldown=cooldown)
                self._known[route.name] = state

        return take

    def state(self, route: Route) -> AccountState:
        return self._known.get(route.name) or _NOTHING

    def candidates(self, routes: Sequence[Route]) -> list[Candidate]:
        disabled = self.orders.disabled
        return [Candidate(r.account, self.state(r), r.account.id in disabled, r.signed_in) for r in routes]

    def served(self, batch: Batch, route: Route, started: float, quota: Quota | None) -> None:
        reading = self.state(route).reading
        if quota is None and reading and reading.at < started and any(w.used >= 1 for w in reading.windows):
            quota = Quota(())  # it has served, so it is not full any more
        self._learn(batch, route, started, quota, Cooldown(started=started, at=self._clock()))

    def observed(self, batch: Batch, route: Route, started: float, quota: Quota | None) -> None:
        """A reading that says nothing of whether the account can serve a turn."""
        self._learn(batch, route, started, quota)

    def failed(
        self, batch: Batch, route: Route, started: float, failure: Failure, quota: Quota | None
    ) -> Cooldown | None:
        state = self.state(route)
        cooldown = penalty(failure, quota, state.cooldown, started, self._clock())
        limits = None if route.wildcard else _stated_limits(failure, state.limits, started)
        self._learn(batch, route, started, quota, cooldown, limits)
        return cooldown

    def too_large(self, batch: Batch, route: Route, started: float, tokens: int) -> None:
        """The account refused a request of this estimated size, and did not say what its window is."""
        limits = _next_limits(self.state(route).limits, started)
        if not route.wildcard and tokens < (limits.refused or math.inf):
            limits.refused = tokens
            self._learn(batch, route, started, None, limits)

    def spend(self, batch: Batch, route: Route, tokens: int) -> None:
        """Counts one call against the account's declared quota."""
        state, now, counted = self.state(route), self._clock(), []
        for at, quota in enumerate(route.declared):
            amount = tokens if quota.unit == "tokens" else 1
            self._accounts.count(batch, route.account.id, quota, amount)
            window = state.counted[at] if at < len(state.counted) else None
            if window is None or (window.resets_at or 0) <= now:
                window = QuotaWindow(f"declared {quota.unit}", 0, now + quota.window, quota.window)
            counted.append(replace(window, used=(round(window.used * quota.limit) + amount) / quota.limit))
        if counted:
            self._known[route.name] = replace(state, counted=tuple(counted))

    def reset(self, batch: Batch, route: Route) -> None:
        """Empty records take the place of the old, so that a reply still in flight cannot bring them back."""
        now = self._clock()
        self._learn(batch, route, now, Quota(()), Cooldown(started=now, at=now), Limits(started=now))
        self._accounts.clear_counts(batch, route.account.id, route.declared)

    def _learn(self, batch: Batch, route: Route, started: float, quota: Quota | None, *more: Learned | None) -> None:
        now, state = self._clock(), self.state(route)
        reading = quota and Reading(started=started, at=now, windows=quota.windows, credits=quota.credits)
        records = [record for record in (reading, *more) if record]
        if not records:
            return
        self._accounts.write(batch, route.name, [(record, _life(record, now)) for record in records])
        for record in records:
            known = getattr(state, _FIELDS[type(record)])
            if known is None or known.started <= started:
                state = replace(state, **{_FIELDS[type(record)]: record})  # type: ignore[arg-type]
        self._known[route.name] = state


def _life(record: Learned, now: float) -> float:
    if isinstance(record, Limits):
        return _LIMITS_LIFE
    ends = [record.until] if isinstance(record, Cooldown) else [reset_time(w, now) for w in record.windows]
    return max([now, *ends]) - now + _MEMORY


def _stated_limits(failure: Failure, before: Limits | None, started: float) -> Limits | None:
    limits = _next_limits(before, started)
    if failure.fault is Fault.OVERFLOW and failure.limit:
        limits.window = failure.limit
    elif failure.fault is Fault.OUTPUT_LIMIT and failure.shared_window and failure.limit:
        limits.window, limits.shared = failure.limit, True
    elif failure.fault is Fault.OUTPUT_LIMIT and failure.max_output:
        limits.max_output = failure.max_output
    else:
        return None
    return limits


def _next_limits(before: Limits | None, started: float) -> Limits:
    """A copy, for the request that began at `started` to add to."""
    limits = before.model_copy() if before else Limits(started=started)
    limits.started = started
    return limits
