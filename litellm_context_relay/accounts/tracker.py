"""Account states, read from Redis on every request, with this worker's last knowledge as the stand-by."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from cachetools import LRUCache

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.cooldowns import cooldown_after, cooldown_after_refusal
from litellm_context_relay.accounts.declared import Counters, Use, with_use
from litellm_context_relay.accounts.health import is_long, reset_time
from litellm_context_relay.accounts.orders import Orders, OrderStore
from litellm_context_relay.accounts.state import AccountState, Candidate, Cooldown, Limits, Reading
from litellm_context_relay.accounts.store import CLOCK_TOLERANCE, AccountStore, Learned
from litellm_context_relay.core.records import Failure, Fault, Quota
from litellm_context_relay.store.batch import Batch

_MEMORY = 3600
"""Seconds for which a record outlives what it says, so that strikes add up and late replies lose."""
_LIMITS_LIFE = 24 * 3600
_NOTHING = AccountState()

Record = TypeVar("Record", Reading, Cooldown, Limits)


class AccountTracker:
    """Turns replies and failures into account states, and shares them with all workers."""

    def __init__(self, accounts: AccountStore, orders: OrderStore, clock: Callable[[], float]) -> None:
        self._accounts, self._orders, self._clock = accounts, orders, clock
        self._counters = Counters(accounts.keys)
        self._known: LRUCache[str, AccountState] = LRUCache(10_000)
        self._unconfirmed: LRUCache[str, AccountState] = LRUCache(10_000)
        """What this worker learned and has not read back: it is on its way, or Redis was down or full."""
        self.orders = Orders()

    def read(self, batch: Batch, routes: Sequence[Route]) -> Callable[[], None]:
        """Adds the reads to `batch`. Call the result if Redis answered; `candidates` works either way."""
        names = list(dict.fromkeys(name for route in routes for name in (route.name, route.shared_name)))
        states = self._accounts.read(batch, names)
        counts = [self._counters.read(batch, route) if route.declared else None for route in routes]
        orders = self._orders.read(batch)

        def take() -> None:
            self.orders, now, stored = orders(), self._clock(), dict(zip(names, states(), strict=True))
            for route, windows in zip(routes, counts, strict=True):
                state = self._with_unconfirmed(route.name, stored[route.name], now)
                if route.name != route.shared_name and (reset := stored[route.shared_name].limits):
                    state = _learned_since(state, reset.started)  # only `reset` writes a wildcard's own limits
                if windows:
                    state = replace(state, counted=windows(now))
                self._known[route.name] = state

        return take

    def state(self, route: Route) -> AccountState:
        """As last read, without what was learned with an earlier credential."""
        state = self._known.get(route.name) or _NOTHING
        if state.cooldown and state.cooldown.fingerprint not in ("", route.fingerprint):
            state = replace(state, cooldown=None)
        if state.reading and state.reading.fingerprint not in ("", route.fingerprint):
            state = replace(state, reading=None)
        return state

    def candidates(self, routes: Sequence[Route]) -> list[Candidate]:
        disabled = self.orders.disabled
        return [Candidate(r.account, self.state(r), r.account.id in disabled, r.signed_in) for r in routes]

    def served(self, batch: Batch, route: Route, started: float, quota: Quota | None) -> None:
        """A success, which ends any cooldown."""
        reading = self.state(route).reading
        if quota is None and reading and reading.at < started and any(w.used >= 1 for w in reading.windows):
            quota = Quota(())  # it has served, so it is not full any more
        reading = self._reading(route, started, quota)
        self._learn(batch, route.name, reading, Cooldown(started=started, at=self._clock()))
        if route.name != route.shared_name:
            self._learn(batch, route.shared_name, reading)  # for `status`, which shows a wildcard as one account

    def observed(self, batch: Batch, route: Route, started: float, quota: Quota | None) -> None:
        """A reading that says nothing of whether the account can serve a turn."""
        self._learn(batch, route.name, self._reading(route, started, quota))

    def failed(
        self, batch: Batch, route: Route, started: float, failure: Failure, quota: Quota | None
    ) -> Cooldown | None:
        """Notes a failure, and returns the cooldown that it earned."""
        state = self.state(route)
        cooldown = cooldown_after(failure, quota, state.cooldown, started, self._clock(), route.fingerprint)
        limits = _stated_limits(failure, self.limits(route, started))
        self._learn(batch, route.name, self._reading(route, started, quota), cooldown, limits)
        return cooldown

    def refused(self, batch: Batch, route: Route, started: float, session: str, message: str) -> None:
        """The account gave an unexplained refusal to a request that another one then served."""
        before, now = self.state(route).cooldown, self._clock()
        self._learn(
            batch, route.name, cooldown_after_refusal(session, message, before, started, now, route.fingerprint)
        )

    def limits(self, route: Route, started: float) -> Limits:
        """A copy of the account's limits, for the request that began at `started` to change and `set_limits`."""
        before = self.state(route).limits
        limits = before.model_copy() if before else Limits(started=started)
        limits.started = started
        return limits

    def set_limits(self, batch: Batch, route: Route, limits: Limits) -> None:
        self._learn(batch, route.name, limits)

    def claim(self, batch: Batch, route: Route, use: Use, usable: float) -> Callable[[], bool]:
        """Claims a call from the share `usable` of a declared quota. Once `batch` is sent, asks whether it was granted.

        Without Redis, this worker goes by its own count.
        """
        result = self._counters.claim(batch, route, use, usable)

        def granted() -> bool:
            state, now = self.state(route), self._clock()
            has_room = all(window.used < usable or (window.resets_at or 0) <= now for window in state.counted)
            own = has_room, with_use(route, state.counted, use, now) if has_room else state.counted
            is_granted, counted = result(now) or own
            self._known[route.name] = replace(state, counted=counted)
            return is_granted

        return granted

    def count(self, batch: Batch, route: Route, use: Use) -> None:
        """Adds to the account's declared quota. After a claim, `use` is what the call took beyond that."""
        if route.declared:
            state = self.state(route)
            self._counters.add(batch, route, use)
            self._known[route.name] = replace(state, counted=with_use(route, state.counted, use, self._clock()))

    def reset(self, batch: Batch, route: Route) -> None:
        """Empty records take the place of the old, so that a reply still in flight cannot bring them back."""
        now = self._clock()
        self._learn(batch, route.name, Reading(started=now, at=now), Cooldown(started=now, at=now), Limits(started=now))
        self._counters.clear(batch, route)

    def _reading(self, route: Route, started: float, quota: Quota | None) -> Reading | None:
        if quota is None:
            return None
        now, before, windows = self._clock(), self.state(route).reading, quota.windows
        quota_at = now if any(is_long(window, now) for window in windows) else 0
        if windows and not quota_at and before and now - before.quota_at < _MEMORY:
            # Per-minute headers say nothing of the quota that a poll has found.
            names = {window.name for window in windows}
            windows += tuple(w for w in before.windows if is_long(w, now) and w.used < 1 and w.name not in names)
            quota_at = before.quota_at
        return Reading(
            started=started,
            at=now,
            windows=windows,
            credits=quota.credits,
            quota_at=quota_at,
            fingerprint=route.fingerprint,
        )

    def _learn(self, batch: Batch, name: str, *learned: Learned | None) -> None:
        records, now = [record for record in learned if record], self._clock()
        if not records:
            return
        self._accounts.write(batch, name, [(record, _expiry(record, now) - now) for record in records], now)
        new = AccountState(_of_kind(Reading, records), _of_kind(Cooldown, records), _of_kind(Limits, records))
        for states in (self._known, self._unconfirmed):
            states[name] = _merged(states.get(name) or _NOTHING, new, now)

    def _with_unconfirmed(self, name: str, stored: AccountState, now: float) -> AccountState:
        own = self._unconfirmed.pop(name, None)
        if own is None:
            return stored
        own = AccountState(
            _missing(own.reading, stored.reading, now),
            _missing(own.cooldown, stored.cooldown, now),
            _missing(own.limits, stored.limits, now),
        )
        if own == _NOTHING:
            return stored
        self._unconfirmed[name] = own
        return _merged(stored, own, now)


def _of_kind(kind: type[Record], records: list[Learned]) -> Record | None:
    return next((record for record in records if isinstance(record, kind)), None)


def _merged(old: AccountState, new: AccountState, now: float) -> AccountState:
    """Of each kind of record, the one from the request that started later."""
    return AccountState(
        _later(old.reading, new.reading, now),
        _later(old.cooldown, new.cooldown, now),
        _later(old.limits, new.limits, now),
        old.counted,
    )


def _later(old: Record | None, new: Record | None, now: float) -> Record | None:
    return old if new is None or (old and new.started < old.started <= now + CLOCK_TOLERANCE) else new


def _missing(own: Record | None, stored: Record | None, now: float) -> Record | None:
    """`own`, if it is still alive and Redis holds neither it nor a later one."""
    if own is None or stored == own or (stored and stored.started > own.started):
        return None
    return own if _expiry(own, own.started) > now else None


def _learned_since(state: AccountState, since: float) -> AccountState:
    def kept(record: Record | None) -> Record | None:
        return record if record and record.started > since else None

    return AccountState(kept(state.reading), kept(state.cooldown), kept(state.limits))


def _expiry(record: Learned, written_at: float) -> float:
    if isinstance(record, Limits):
        return written_at + _LIMITS_LIFE
    ends = [record.until] if isinstance(record, Cooldown) else [reset_time(w, written_at) for w in record.windows]
    return max([written_at, *ends]) + _MEMORY


def _stated_limits(failure: Failure, limits: Limits) -> Limits | None:
    """`limits` with what the failure states for all requests, or None if it states nothing."""
    if failure.limit is None:
        return None
    if failure.fault is Fault.OVERFLOW:
        limits.window = failure.limit
    elif failure.fault is Fault.OUTPUT_LIMIT and failure.shared_window:
        limits.window, limits.shared = failure.limit, True
    elif failure.fault is Fault.OUTPUT_LIMIT:
        limits.max_output = failure.limit
    else:
        return None
    return limits
