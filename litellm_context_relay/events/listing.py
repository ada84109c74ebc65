"""Reads the stored events, filtered and in pages."""

import json
from collections.abc import AsyncIterator

from pydantic import BaseModel, Field

from litellm_context_relay.core.text import digest
from litellm_context_relay.events.event import Event, Label
from litellm_context_relay.events.store import KEPT_EVENTS, EventStore
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import decode

EVENT_CURSOR = r"^[0-9a-f]{16}$"
_CHUNK = 100


class EventFilter(BaseModel, frozen=True, use_attribute_docstrings=True):
    """Which events are wanted. Each name must match whole."""

    combo: str | None = Field(default=None, min_length=1)
    session: str | None = Field(default=None, min_length=1)
    caller: str | None = Field(default=None, min_length=1)
    end_user: Label | None = None
    """Empty for requests that name none."""
    call_id: Label | None = Field(default=None, min_length=1)
    key_alias: Label | None = Field(default=None, min_length=1)
    user: Label | None = Field(default=None, min_length=1)
    """The key's user, or an end user."""
    team: Label | None = Field(default=None, min_length=1)
    """Its id or its alias."""
    since: float | None = None
    until: float | None = None

    @property
    def is_specific(self) -> bool:
        """It asks about one session, request or sender, so uneventful first turns are of interest too."""
        return any((self.session, self.caller, self.end_user, self.call_id, self.key_alias, self.user, self.team))

    def match(self, raw: str) -> Event | None:
        """The event that `raw` encodes, if it is wanted. Most are ruled out by their text, with no decoding."""
        names = {"combo": self.combo, "session": self.session, "call_id": self.call_id, "key_alias": self.key_alias}
        is_named = all(encoded_field(name, value) in raw for name, value in names.items() if value)
        event = decode(Event, raw) if is_named else None
        if event is None or event.at < (self.since or 0) or (self.until is not None and event.at > self.until):
            return None
        # A session's orders name no caller, and its background work names no end user.
        unnamed = [self.caller, self.end_user] if self.session and not event.is_request else []
        senders = (
            (self.caller, [event.caller] if event.caller else unnamed),
            (self.end_user, [event.end_user or "", *unnamed]),
            (self.user, [event.user, event.end_user]),
            (self.team, [event.team, event.team_alias]),
        )
        return event if all(wanted is None or wanted in names for wanted, names in senders) else None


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
                cursor = None if digest(raw, 16) == cursor else cursor
            elif len(found) == limit:
                return found, digest(last, 16)
            else:
                found.append(event)
                last = raw
        return found, None

    async def complete_since(self) -> float | None:
        """The time of the oldest event, if older ones may have been pushed out."""
        # From nine tenths on, as `forget` takes entries out of a full list.
        tail = await self._redis.run("LRANGE", self._store.key, KEPT_EVENTS * 9 // 10, -1)
        return next((event.at for raw in reversed(tail) if (event := decode(Event, raw))), None)

    async def sessions(self) -> set[str]:
        """The sessions that any stored event names."""
        return {event.session for _, event in await self._read_both(EventFilter()) if event.session}

    async def _matching(self, wanted: EventFilter) -> AsyncIterator[tuple[str, Event]]:
        if wanted.is_specific:
            for pair in sorted(await self._read_both(wanted), key=lambda pair: -pair[1].at):
                yield pair
        else:
            async for pair in self._read(self._store.key, wanted):
                yield pair

    async def _read_both(self, wanted: EventFilter) -> list[tuple[str, Event]]:
        keys = (self._store.key, self._store.first_turns_key)
        return [pair for key in keys async for pair in self._read(key, wanted)]

    async def _read(self, key: str, wanted: EventFilter) -> AsyncIterator[tuple[str, Event]]:
        seen: set[str] = set()  # a new event pushes the end of one chunk into the next
        start = 0
        while True:
            chunk = await self._redis.run("LRANGE", key, start, start + _CHUNK - 1)
            for raw in chunk:
                if raw not in seen and (event := wanted.match(raw)):
                    seen.add(raw)
                    yield raw, event
            if len(chunk) < _CHUNK:
                return
            start += _CHUNK


def encoded_field(name: str, value: str) -> str:
    """A field as an encoded event spells it. Quotes in values are escaped, so no other field can look like it."""
    return f'"{name}":{json.dumps(value)}'
