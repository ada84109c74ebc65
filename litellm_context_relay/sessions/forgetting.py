"""Deletes all that is stored about a session, and what work that was then under way stores afterwards."""

from collections.abc import Iterable

from litellm_context_relay.accounts.orders import OrderStore
from litellm_context_relay.accounts.store import TAG
from litellm_context_relay.core.digest import digest
from litellm_context_relay.core.numbers import finite_number
from litellm_context_relay.core.records import Scope
from litellm_context_relay.events.listing import encoded_field
from litellm_context_relay.events.store import EventStore, SessionEntry
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys

_LONGEST_WORK = 3600
"""Seconds for which a turn or a summary may still be under way."""


class Forgetting:
    """`forget` first leaves a mark. So any write either comes before the deletion, or finds the mark after it."""

    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis, self._keys = redis, keys

    async def forget(self, session: str, accounts: Iterable[str], now: float) -> int:
        """Returns the number of keys and entries that were deleted. Raises StoreError."""
        batch = Batch()
        batch.add("SET", self._mark_key(session), now, "EX", _LONGEST_WORK)
        await self._redis.send(batch)
        return await self._delete(session, accounts)

    def watch(self, batch: Batch, scope: Scope) -> None:
        """Call this after adding a session's writes. They are undone if it was forgotten since its request began."""
        mark = batch.add("GET", self._mark_key(scope.session))

        def undo() -> None:
            if _is_after(mark, scope):
                self._redis.in_background(lambda: self._delete(scope.session, ()))

        batch.when_answered(undo)

    async def is_forgotten(self, scope: Scope) -> bool:
        batch = Batch()
        mark = batch.add("GET", self._mark_key(scope.session))
        await self._redis.send(batch)
        return _is_after(mark, scope)

    async def _delete(self, session: str, accounts: Iterable[str]) -> int:
        deleted = await index.forget(self._redis, self._keys, session)
        batch, events, orders = Batch(), EventStore(self._keys), OrderStore(self._keys)
        keys = (events.decision_key(session), events.latest_key(session), orders.session_key(session))
        prefixes = {self._keys.key("too_large", account, tag=TAG): f"{session} " for account in accounts}
        prefixes[events.sessions_key] = SessionEntry.prefix(session)
        named = [encoded_field("session", session)]
        removals = [
            *(batch.add("DEL", key) for key in keys),
            *(batch.script(__package__, "event_remove", [key], named) for key in (events.key, events.first_turns_key)),
            *(batch.script(__package__, "prefix_remove", [key], [prefix]) for key, prefix in prefixes.items()),
            batch.add("ZREM", orders.steered_key, session),
        ]
        await self._redis.send(batch)
        return deleted + sum(int(removal.value) for removal in removals)

    def _mark_key(self, session: str) -> str:
        return self._keys.key("lock", "forgotten", digest(session))


def _is_after(mark: Command, scope: Scope) -> bool:
    return (finite_number(mark.value) or 0) > scope.began
