"""Reads the stored events, filtered and in pages."""

import json
import math
from collections.abc import AsyncIterator
from dataclasses import dataclass

from litellm_context_relay.core.digest import digest
from litellm_context_relay.events.event import LONGEST_LABEL, Event
from litellm_context_relay.events.store import EventStore
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import decode

EVENT_CURSOR = r"^[0-9a-f]{16}$"
_CHUNK = 100


@dataclass(frozen=True, slots=True)
class EventFilter:
    """Which events are wanted. Each name must match whole."""

    combo: str | None = None
    session: str | None = None
    call_id: str | None = None
    key_alias: str | None = None
    user: str | None = None
    team: str | None = None
    """Its id or its alias."""
    since: float = 0
    until: float = math.inf

    @property
    def is_specific(self) -> bool:
        """It asks about one session, request or sender, so uneventful first turns are of interest too."""
        return any((self.session, self.call_id, self.key_alias, self.user, self.team))

    def match(self, raw: str) -> Event | None:
        """The event that `raw` encodes, if it is wanted. Most are ruled out by their text, with no decoding."""
        names = {"combo": self.combo, "session": self.session}
        labels = {"call_id": self.call_id, "key_alias": self.key_alias, "user": self.user}
        names |= {name: value[:LONGEST_LABEL] for name, value in labels.items() if value}
        if not all(encoded_field(name, value) in raw for name, value in names.items() if value):
            return None
        event = decode(Event, raw)
        if event is None or (self.team and self.team[:LONGEST_LABEL] not in (event.team, event.team_alias)):
            return None
        return event if self.since <= event.at <= self.until else None


class EventListing:
    """The lists of events, read in chunks so that decoding them never holds the event loop for long."""

    def __init__(self, redis: RedisClient, store: EventStore) -> None:
        self._redis, self._store = redis, store

    async def page(self, wanted: EventFilter, limit: int, cursor: str | None = None) -> tuple[list[Event], str | None]:
        """Events, newest first, and the next cursor. That names an event, since positions keep shifting."""
        found: list[Event] = []
        last = ""
        async for raw, event in self._matching(wanted):
            if cursor:
                cursor = None if _cursor_of(raw) == cursor else cursor
            elif len(found) == limit:
                return found, _cursor_of(last)
            else:
                found.append(event)
                last = raw
        return found, None

    async def sessions(self) -> set[str]:
        """The sessions that any stored event names."""
        keys = (self._store.key, self._store.first_turns_key)
        return {event.session for key in keys async for _, event in self._read(key, EventFilter()) if event.session}

    async def _matching(self, wanted: EventFilter) -> AsyncIterator[tuple[str, Event]]:
        if not wanted.is_specific:
            async for pair in self._read(self._store.key, wanted):
                yield pair
            return
        keys = (self._store.key, self._store.first_turns_key)
        both = [pair for key in keys async for pair in self._read(key, wanted)]
        for pair in sorted(both, key=lambda pair: -pair[1].at):
            yield pair

    async def _read(self, key: str, wanted: EventFilter) -> AsyncIterator[tuple[str, Event]]:
        seen: set[str] = set()  # a new event pushes the end of one chunk into the next
        start = 0
        while True:
            batch = Batch()
            chunk = batch.add("LRANGE", key, start, start + _CHUNK - 1)
            await self._redis.send(batch)
            for raw in chunk.value:
                if raw not in seen and (event := wanted.match(raw)):
                    seen.add(raw)
                    yield raw, event
            if len(chunk.value) < _CHUNK:
                return
            start += _CHUNK


def encoded_field(name: str, value: str) -> str:
    """A field as an encoded event spells it. Quotes in values are escaped, so no other field can look like it."""
    return f'"{name}":{json.dumps(value)}'


def _cursor_of(raw: str) -> str:
    return digest(raw)[:16]
