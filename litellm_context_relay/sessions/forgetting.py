"""Deletes all that is stored about a session, and what work that was then under way stores afterwards."""

from collections.abc import Iterable

from litellm_context_relay.accounts.orders import OrderStore
from litellm_context_relay.accounts.store import TAG
from litellm_context_relay.core.numbers import finite_number
from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.text import digest
from litellm_context_relay.events.listing import encoded_field
from litellm_context_relay.events.store import EventStore, SessionEntry
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.store import ThreadStore
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys

_LONGEST_WORK = 3600
"""Seconds for which a turn or a summary may still be under way."""


class Forgetting:
    """`forget` first leaves a mark. So any write either comes before the deletion, or finds the mark after it."""

    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis, self._keys = redis, keys

    async def forget(self, session: str, accounts: Iterable[str], now: float, only: Scope | None = None) -> int:
        """Forgets all uses of the id, or `only` one. Counts the deleted keys and entries. Raises StoreError."""
        batch, key = Batch(), self._mark_key(session)
        batch.add(*(("APPEND", key, f" {now}:{_whose(only)}") if only else ("SET", key, now)))
        batch.add("EXPIRE", key, _LONGEST_WORK)
        await self._redis.send(batch)
        return await self._delete(session, accounts, only)

    def watch(self, batch: Batch, scope: Scope, part: str = "") -> None:
        """Call this after adding a session's writes. They are undone if it was forgotten since its request began."""
        mark = batch.add("GET", self._mark_key(scope.session))

        async def undo() -> None:
            # Most turns do not list their thread in the index again.
            await self._redis.run("DEL", ThreadStore(self._keys).session_key(scope, part))
            await self._delete(scope.session, (), scope)

        batch.when_answered(lambda: self._redis.in_background(undo) if _is_after(mark.value, scope) else None)

    async def is_forgotten(self, scope: Scope) -> bool:
        return _is_after(await self._redis.run("GET", self._mark_key(scope.session)), scope)

    async def _delete(self, session: str, accounts: Iterable[str], only: Scope | None) -> int:
        deleted = await index.forget(self._redis, self._keys, session, only)
        batch, events = Batch(), EventStore(self._keys)
        names = {"session": session} | ({"combo": only.combo, "caller": only.caller} if only else {})
        thread = f"{session} {only.caller} " if only else f"{session} "
        prefixes = {self._keys.key("too_large", account, tag=TAG): thread for account in accounts}
        prefixes[events.sessions_key] = SessionEntry.prefix(*names.values())
        if only is None:
            orders = OrderStore(self._keys)
            keys = (events.decision_key(session), events.latest_key(session), orders.session_key(session))
            removals = [*(batch.add("DEL", key) for key in keys), batch.add("ZREM", orders.steered_key, session)]
        else:
            removals = await self._remove_latest(batch, only)
        named = [encoded_field(*name) for name in names.items()]
        removals += [
            *(batch.script(__package__, "event_remove", [key], named) for key in (events.key, events.first_turns_key)),
            *(batch.script(__package__, "prefix_remove", [key], [prefix]) for key, prefix in prefixes.items()),
        ]
        await self._redis.send(batch)
        return deleted + sum(int(removal.value) for removal in removals)

    async def _remove_latest(self, batch: Batch, scope: Scope) -> list[Command]:
        """The session's order goes too, unless another caller uses the id in this combo: it is an order for all."""
        events = EventStore(self._keys)
        key = events.latest_key(scope.session)
        stored = await self._redis.run("HGETALL", key)
        in_combo = {field: raw for field, raw in stored.items() if encoded_field("combo", scope.combo) in raw}
        removals = [batch.add("HDEL", key, field) for field in in_combo if field.startswith(f"{scope.caller} ")]
        if len(removals) == len(in_combo):
            order = list(map(encoded_field, ("kind", "session", "combo"), ("order", scope.session, scope.combo)))
            removals.append(batch.script(__package__, "event_remove", [events.key], order))
            removals.append(batch.add("HDEL", OrderStore(self._keys).session_key(scope.session), scope.combo))
        return removals

    def _mark_key(self, session: str) -> str:
        return self._keys.key("lock", "forgotten", digest(session))


def _is_after(mark: str | None, scope: Scope) -> bool:
    """A mark is the time of the last `forget` of all, then `TIME:WHOSE` for each later one of a single scope."""
    marks = (each.partition(":") for each in (mark or "").split())
    return any((finite_number(at) or 0) > scope.began and whose in ("", _whose(scope)) for at, _, whose in marks)


def _whose(scope: Scope) -> str:
    return digest(f"{scope.caller} {scope.combo}")
