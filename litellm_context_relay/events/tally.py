"""The counts behind `report`, by hour, combo, account, caller and end user.

A worker gathers them in memory and adds them to Redis in the background, so they cost a request no command.
"""

import json
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Iterator
from itertools import product
from typing import NamedTuple

from litellm_context_relay.core.records import Fault
from litellm_context_relay.core.text import digest
from litellm_context_relay.events.event import Event
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys

HOUR = 3600
KEPT_FOR = 30 * 24 * HOUR
MOST_ROWS = 2000
"""In one hour. Past that, new callers are counted together as OTHERS."""
MOST_END_USERS = 1000
"""Rows in one hour. They repeat part of their callers' rows, in a hash of their own, and so crowd out no caller."""
OTHERS = "others"
COLUMNS = (
    "requests",
    "errors",
    "errors_absorbed",
    "moves",
    "handoffs",
    "compactions",
    "recalls",
    "summary_calls",
    "summary_nanodollars",
    "input_tokens",
    "output_tokens",
    "tokens_saved",
    "observed_requests",
    "nanodollars",
    "cached_tokens",
    "cold_tokens",
)
"""A stored row holds its counts in this order, so a new column goes last. `nanodollars` is without summaries."""
TOKENS = ("input_tokens", "output_tokens", "cached_tokens", "cold_tokens")
_HOURS_PER_READ = 4
_ROWS_PER_SCRIPT = 100
_OBSERVED_ONCE_IN = 5 * HOUR
"""An observed session never moves, so each turn would have the same done. That counts once in this long."""


class Row(NamedTuple):
    """Whose counts they are."""

    combo: str | None
    account: str | None
    caller: str | None = None
    key_alias: str | None = None
    user: str | None = None
    team: str | None = None
    team_alias: str | None = None
    end_user: str | None = None

    def among_others(self) -> "Row":
        return Row(self.combo, self.account, OTHERS)


class Tally:
    """This worker's counts that Redis does not have yet, and the reading of all workers' counts."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._pending: defaultdict[tuple[int, Row], Counter[str]] = defaultdict(Counter)
        self._observed: dict[str, tuple[int, Row, str]] = {}

    def add(self, event: Event) -> None:
        hour = int(event.at // HOUR)
        row = Row(event.combo, event.account, event.caller, event.key_alias, event.user, event.team, event.team_alias)
        for account, counts in _counts_by_account(event).items():
            own = row if account == row.account else row._replace(account=account)
            has_room = len(self._pending) < MOST_ROWS or (hour, own) in self._pending
            self._pending[hour, own if has_room else own.among_others()].update(counts)
            if event.end_user:
                own = own._replace(end_user=event.end_user)
                if len(self._pending) < MOST_END_USERS or (hour, own) in self._pending:
                    self._pending[hour, own].update(counts)
        if event.observed and len(self._observed) < MOST_ROWS:
            for column in _would_have(event):
                name = digest(repr((column, event.combo, event.caller, event.session, event.would_use)))
                self._observed[name] = (hour, row, column)

    async def flush(self, redis: RedisClient) -> None:
        """Counts wait while Redis is down. Those of a send that fails are dropped, as it may have arrived."""
        if not redis.healthy:
            return
        await self._count_observed(redis)
        pending, self._pending = self._pending, defaultdict(Counter)
        by_hash: defaultdict[tuple[int, bool], list[str]] = defaultdict(list)
        for (hour, row), counts in pending.items():
            values = " ".join(str(max(counts[column], 0)) for column in COLUMNS)
            by_hash[hour, bool(row.end_user)] += [json.dumps(row), json.dumps(row.among_others()), values]
        batch = Batch()
        for (hour, of_end_users), words in by_hash.items():
            key, most = self._key(hour, of_end_users), MOST_END_USERS if of_end_users else MOST_ROWS
            for start in range(0, len(words), 3 * _ROWS_PER_SCRIPT):
                rows = words[start : start + 3 * _ROWS_PER_SCRIPT]
                batch.script(__package__, "tally_add", [key], [KEPT_FOR, most, *rows])
        await redis.send(batch)

    async def read(self, redis: RedisClient, since: float, until: float) -> AsyncIterator[tuple[Row, dict[str, int]]]:
        """The stored rows of every hour that the span touches, a few hours at a time."""
        hours = range(int(since // HOUR), int(until // HOUR) + 1)
        for start in range(0, len(hours), _HOURS_PER_READ):
            batch, hashes = Batch(), product(hours[start : start + _HOURS_PER_READ], (False, True))
            stored = [(kind, batch.add("HGETALL", self._key(hour, kind))) for hour, kind in hashes]
            await redis.send(batch)
            for of_end_users, command in stored:
                for field, values in command.value.items():
                    try:
                        row = Row(*json.loads(field)[: len(Row._fields)])
                        counts = dict(zip(COLUMNS, map(int, values.split()), strict=False))
                    except (ValueError, TypeError, KeyError):
                        continue
                    if row.end_user or not of_end_users:  # the end users past the limit are in their callers' rows
                        yield row, counts

    async def _count_observed(self, redis: RedisClient) -> None:
        """Of all workers, the first to see what would have been done for a session counts it."""
        observed, self._observed = self._observed, {}
        batch = Batch()
        firsts = [
            batch.add("SET", self._keys.key("lock", "observed", name), 1, "NX", "EX", _OBSERVED_ONCE_IN)
            for name in observed
        ]
        await redis.send(batch)
        for first, (hour, row, column) in zip(firsts, observed.values(), strict=True):
            if first.value:
                self._pending[hour, row][column] += 1

    def _key(self, hour: int, of_end_users: bool) -> str:
        return self._keys.key("report", str(hour * HOUR), *["end_users"] * of_end_users)


def _counts_by_account(event: Event) -> dict[str | None, dict[str, int]]:
    """What one event adds to its sender's rows. Each call's tokens go to the account that it was made on."""
    by_account = {event.account: counts} if (counts := _counts(event)) else {}
    money = "summary_nanodollars" if event.kind == "summary_call" else "nanodollars"
    for call in event.calls:
        counts = by_account.setdefault(call.account, {})
        counts[money] = counts.get(money, 0) + call.nanodollars
        for column in TOKENS:
            counts[column] = counts.get(column, 0) + getattr(call, column)
    return by_account


def _counts(event: Event) -> dict[str, int]:
    counts: dict[str, int] = {
        "handoffs": event.kind == "handoff",
        "compactions": event.rung is not None,
        "summary_calls": event.kind == "summary_call",
    }
    if event.is_request:
        counts |= {
            "requests": 1,
            "observed_requests": event.observed,
            "errors": event.kind == "error",
            "errors_absorbed": len(event.failed) if event.kind == "turn" else _would_have_served(event),
            "moves": event.moved,
            "recalls": event.recalls,
            "tokens_saved": (event.tokens_before or 0) - event.tokens_after if event.tokens_after else 0,
        }
    return {column: int(count) for column, count in counts.items() if count > 0}


def _would_have_served(event: Event) -> bool:
    """In observe mode, a client got an error although the relay had an account left to try."""
    if not event.observed or any(attempt.fault == Fault.REQUEST for attempt in event.failed):
        return False
    tried = {event.account, *(attempt.account for attempt in event.failed)}
    return any(verdict.eligible and verdict.id not in tried for verdict in event.accounts)


def _would_have(event: Event) -> Iterator[str]:
    if not event.first_turn and event.would_use not in (None, event.account):
        yield "moves"
    if "handoff" in event.would:
        yield "handoffs"
    if "compacted" in event.would:
        yield "compactions"
