"""Bounded, paged reads for operators, and the removal of a session from what all sessions share."""

import hashlib
import json
from collections.abc import AsyncIterator, Iterable, Sequence

from litellm_context_relay.accounts.orders import OrderStore
from litellm_context_relay.accounts.store import TAG
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.store import EventStore
from litellm_context_relay.handoff.record import Handoff
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch, as_bytes
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import decode
from litellm_context_relay.store.keys import Keys

EVENT_CURSOR = r"^[0-9a-f]{16}$"
HANDOFF_CURSOR = r"^[0-9]{1,19}(-[0-9a-f]{16})?$"
_CHUNK = 100
_SCAN_STEP, _STEPS_PER_PAGE = 1000, 50
"""A page looks at no more than about 50,000 keys, however many others share the Redis."""


class Listings:
    """Reads that span sessions. Each is bounded, so none holds Redis or the event loop for long."""

    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis, self._keys = redis, keys
        self._events, self._orders = EventStore(keys), OrderStore(keys)

    async def events(
        self, limit: int, cursor: str | None = None, combo: str | None = None, session: str | None = None
    ) -> tuple[list[Event], str | None]:
        """A page of events, newest first, and the next cursor. That names an event, since positions keep shifting."""
        found: list[Event] = []
        last = ""
        async for raw in self._raw_events():
            if cursor:
                cursor = None if _cursor_of(raw) == cursor else cursor
            elif event := _matching(raw, combo, session):
                if len(found) == limit:
                    return found, _cursor_of(last)
                found.append(event)
                last = raw
        return found, None

    async def handoffs(
        self, limit: int, cursor: str | None = None, combo: str | None = None
    ) -> tuple[list[Handoff], str | None]:
        """A page of handoffs in no set order, and the next cursor. A short or empty page may still have one."""
        step, _, after = (cursor or "0").partition("-")
        position, chosen = int(step), list[str]()
        for _ in range(_STEPS_PER_PAGE):
            following, keys = await self._redis.scan(self._handoff_pattern(combo), position, _SCAN_STEP)
            fresh = sorted((key for key in keys if _cursor_of(key) > after), key=_cursor_of)
            if len(chosen) + len(fresh) > limit:  # the next page repeats this step, and skips what was given
                chosen += fresh[: limit - len(chosen)]
                return await self._read_handoffs(chosen), f"{position}-{_cursor_of(chosen[-1])}"
            chosen += fresh
            position, after = following, ""
            if position == 0 or len(chosen) == limit:
                break
        return await self._read_handoffs(chosen), str(position) if position else None

    async def session(self, session: str) -> tuple[Event | None, dict[str, str]]:
        """A session's last decision, and by combo the account that an operator prefers for it."""
        batch = Batch()
        decision = batch.add("GET", self._events.decision_key(session))
        orders = batch.add("HGETALL", self._orders.session_key(session))
        await self._redis.send(batch)
        return decode(Event, decision.value), orders.value

    async def session_handoffs(self, session: str, limit: int, combo: str | None = None) -> list[Handoff]:
        start = self._handoff_pattern(combo).removesuffix("*")
        listed = await index.members(self._redis, self._keys, session)
        return await self._read_handoffs([key for key in listed if key.startswith(start)][:limit])

    async def knows(self, session: str) -> bool:
        return any(await self.session(session)) or bool(await index.members(self._redis, self._keys, session))

    async def recent_sessions(self) -> set[str]:
        return {event.session async for raw in self._raw_events() if (event := decode(Event, raw)) and event.session}

    async def forget(self, session: str, accounts: Iterable[str]) -> int:
        """Deletes all that is stored about the session, and returns the number of keys and entries that was."""
        deleted = await index.forget(self._redis, self._keys, session)
        batch = Batch()
        batch.add("DEL", self._events.decision_key(session))
        batch.add("DEL", self._orders.session_key(session))
        batch.script(__package__, "event_remove", [self._events.key], [_field("session", session)])
        for account in accounts:
            batch.script(
                __package__, "too_large_remove", [self._keys.key("too_large", account, tag=TAG)], [f"{session} "]
            )
        await self._redis.send(batch)
        return deleted + sum(int(command.value) for command in batch.commands)

    async def _raw_events(self) -> AsyncIterator[str]:
        """The stored events, read in chunks so that decoding them never holds the event loop for long."""
        seen: set[str] = set()  # a new event pushes the end of one chunk into the next
        start = 0
        while True:
            batch = Batch()
            chunk = batch.add("LRANGE", self._events.key, start, start + _CHUNK - 1)
            await self._redis.send(batch)
            for raw in chunk.value:
                if raw not in seen:
                    seen.add(raw)
                    yield raw
            if len(chunk.value) < _CHUNK:
                return
            start += _CHUNK

    def _handoff_pattern(self, combo: str | None) -> str:
        return self._keys.pattern("handoff") if combo is None else self._keys.pattern("handoff", combo)

    async def _read_handoffs(self, keys: Sequence[str]) -> list[Handoff]:
        batch = Batch()
        slots = [batch.add("GET", key) for key in keys]  # one each: they lie in any cluster slot
        await self._redis.send(batch)
        return [handoff for slot in slots if (handoff := decode(Handoff, slot.value))]


def _matching(raw: str, combo: str | None, session: str | None) -> Event | None:
    wanted = (_field(name, value) for name, value in (("combo", combo), ("session", session)) if value is not None)
    return decode(Event, raw) if all(field in raw for field in wanted) else None


def _field(name: str, value: str) -> str:
    """A field as an encoded event spells it. Quotes in values are escaped, so no other field can look like it."""
    return f'"{name}":{json.dumps(value)}'


def _cursor_of(text: str) -> str:
    return hashlib.sha256(as_bytes(text)).hexdigest()[:16]
