"""Account states, read from Redis on every request, with this worker's last knowledge as the stand-by."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from cachetools import LRUCache

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.declared import Counters, Use, with_use
from litellm_context_relay.accounts.health import reset_time
from litellm_context_relay.accounts.learning import from_reset, reading
from litellm_context_relay.accounts.orders import Orders, OrderStore
from litellm_context_relay.accounts.pool import Pool, Ranking
from litellm_context_relay.accounts.state import MEMORY, NOTHING, AccountState, Cooldown, Limits, Record
from litellm_context_relay.accounts.store import AccountStore, Learned
from litellm_context_relay.core.records import Quota
from litellm_context_relay.store.batch import Batch

Value = TypeVar("Value")

_LIMITS_LIFE = 24 * 3600
_MOST_KNOWN = 10_000
_READ_EVERY_TURN = 16
"""A turn reads at most so many accounts, but for one turn a second, which reads all."""


class AccountTracker:
    """Shares what this worker learns about accounts with all workers, and knows what they have learned."""

    def __init__(self, accounts: AccountStore, orders: OrderStore, clock: Callable[[], float]) -> None:
        self._accounts, self._orders, self._clock = accounts, orders, clock
        self._counters = Counters(accounts.keys)
        self._known: dict[str, AccountState] = {}
        self._unconfirmed: dict[str, AccountState] = {}
        """What this worker learned and has not read back: it is on its way, or Redis was down or full."""
        self._rankings: LRUCache[tuple[int, ...], Ranking] = LRUCache(200)
        self._in_use: dict[str, None] = {}
        self._read_whole_at: dict[str, float] = {}
        self.orders = Orders()

    def ranking(self, routes: Sequence[Route]) -> Ranking:
        key = tuple(map(id, routes))  # the ranking keeps them alive, so no other route can get such an id
        if (ranking := self._rankings.get(key)) is None:
            ranking = self._rankings[key] = Ranking(routes)
        return ranking

    def pool(self, ranking: Ranking) -> Pool:
        return Pool(ranking, self._known.copy(), self.orders.disabled)

    def state(self, route: Route) -> AccountState:
        return self._known.get(route.name, NOTHING).of_credential(route.fingerprint)

    def worth_reading(self, combo: str, ranking: Ranking) -> list[Route]:
        """Of a wide combo, only the accounts that were picked lately. A turn that picks another reads it then."""
        routes, now = ranking.routes, self._clock()
        if len(routes) > _READ_EVERY_TURN:
            if 0 <= now - self._read_whole_at.get(combo, 0) < 1:
                return [routes[account] for account in self._in_use if account in routes]
            _put(self._read_whole_at, combo, now, _MOST_KNOWN)
        return list(routes.values())

    def note_picked(self, account: str) -> None:
        _put(self._in_use, account, None, _READ_EVERY_TURN)

    def read(self, batch: Batch, routes: Sequence[Route]) -> Callable[[], None]:
        """Adds the reads of the orders and of those accounts to `batch`. Call the result if Redis answered."""
        names = list(dict.fromkeys(name for route in routes for name in (route.name, route.shared_name)))
        states = self._accounts.read(batch, names) if names else list
        counts = [self._counters.read(batch, route, self._clock()) if route.declared else None for route in routes]
        orders = self._orders.read(batch)

        def take() -> None:
            self.orders, now, stored = orders(), self._clock(), dict(zip(names, states(), strict=True))
            for route, windows in zip(routes, counts, strict=True):
                state = self._with_unconfirmed(route.name, stored[route.name], now)
                if route.wildcard and route.name != route.shared_name and (reset := stored[route.shared_name].limits):
                    state = _learned_since(state, reset.started)  # only `reset` writes a wildcard's own limits
                _put(self._known, route.name, replace(state, counted=windows()) if windows else state, _MOST_KNOWN)

        return take

    def note(self, name: str, new: AccountState) -> None:
        """Takes new records as this worker's knowledge, whether or not they reach Redis."""
        for states in (self._known, self._unconfirmed):
            _put(states, name, states.get(name, NOTHING).with_later(new, self._clock()), _MOST_KNOWN)

    def store(self, batch: Batch, name: str, new: AccountState) -> None:
        """Shares new records under the name of a route. `note` them too."""
        now, records = self._clock(), [record for record in (new.reading, new.cooldown, new.limits) if record]
        if records:
            self._accounts.write(batch, name, [(record, _expiry(record, now) - now) for record in records], now)

    def learn(self, batch: Batch, name: str, new: AccountState) -> None:
        self.note(name, new)
        self.store(batch, name, new)

    def observed(self, batch: Batch, route: Route, started: float, quota: Quota | None) -> None:
        """A reading that says nothing of whether the account can serve a turn."""
        self.learn(batch, route.name, AccountState(reading(self.state(route), route, started, quota, self._clock())))

    def claim(self, batch: Batch, route: Route, use: Use, usable: float) -> Callable[[], bool]:
        """Claims a call from the share `usable` of a declared quota. Once `batch` is sent, asks whether it was granted.

        Without Redis, this worker goes by its own count.
        """
        result = self._counters.claim(batch, route, use, usable, self._clock())

        def granted() -> bool:
            state, now = self.state(route), self._clock()
            has_room = all(window.used < usable or (window.resets_at or 0) <= now for window in state.counted)
            own = has_room, with_use(route, state.counted, use, now) if has_room else state.counted
            is_granted, counted = result() or own
            self._known[route.name] = replace(state, counted=counted)
            return is_granted

        return granted

    def count(self, batch: Batch, route: Route, use: Use) -> None:
        """Adds to the account's declared quota. After a claim, `use` is what the call took beyond that."""
        if route.declared:
            state = self.state(route)
            self._counters.add(batch, route, use, self._clock())
            self._known[route.name] = replace(state, counted=with_use(route, state.counted, use, self._clock()))

    def reset(self, batch: Batch, route: Route) -> None:
        self.learn(batch, route.name, from_reset(self._clock()))
        self._counters.clear(batch, route, self._clock())

    def _with_unconfirmed(self, name: str, stored: AccountState, now: float) -> AccountState:
        own = self._unconfirmed.pop(name, None)
        if own is None:
            return stored
        own = AccountState(
            _missing(own.reading, stored.reading, now),
            _missing(own.cooldown, stored.cooldown, now),
            _missing(own.limits, stored.limits, now),
        )
        if own == NOTHING:
            return stored
        self._unconfirmed[name] = own
        return stored.with_later(own, now)


def _put(known: dict[str, Value], name: str, value: Value, most: int) -> None:
    """A plain dict, whose oldest entry goes first, since a pool copies one on every turn."""
    known[name] = value
    if len(known) > most:
        del known[next(iter(known))]


def _missing(own: Record | None, stored: Record | None, now: float) -> Record | None:
    """`own`, if it is still alive and Redis holds neither it nor a later one."""
    if own is None or (stored and (stored.started > own.started or (stored.started == own.started and stored == own))):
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
    return max([written_at, *ends]) + MEMORY
