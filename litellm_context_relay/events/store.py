"""Recent events, and each session's last request, as Redis holds them."""

import json
from typing import NamedTuple, Self

from litellm_context_relay.events.event import Event
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.keys import Keys

KEPT_EVENTS = 1000
EVENTS_LIFE = 7 * 24 * 3600
DECISION_LIFE = 24 * 3600
KEPT_SESSIONS = 10_000
_USES_OF_ONE_ID = 1000
"""Pairs of caller and combo for which one session id keeps a last request."""


class SessionEntry(NamedTuple):
    """A member of the list of sessions: whose conversation it is, with the names by which it can be searched."""

    session: str
    combo: str | None
    caller: str | None = None
    key_alias: str | None = None
    user: str | None = None
    team: str | None = None
    team_alias: str | None = None

    @classmethod
    def of(cls, session: str, event: Event) -> Self:
        return cls(session, event.combo, event.caller, event.key_alias, event.user, event.team, event.team_alias)

    @classmethod
    def parse(cls, member: str) -> Self | None:
        try:
            return cls(*json.loads(member)[: len(cls._fields)])
        except (ValueError, TypeError, KeyError):
            return None

    @staticmethod
    def prefix(session: str) -> str:
        """How every stored entry of this session starts."""
        return f"[{json.dumps(session)},"


def latest_field(caller: str | None, combo: str | None) -> str:
    """The field of a `latest` hash that holds one caller's last request in one combo."""
    return f"{caller or ''} {combo or ''}"


class EventStore:
    """The Redis keys of events, and the commands that write them."""

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self.key = keys.key("events")
        self.first_turns_key = keys.key("first_turns")
        self.sessions_key = keys.key("sessions")

    def decision_key(self, session: str) -> str:
        """Where release 0.1 stored the last request with this id."""
        return self.keys.key("decision", tag=session)

    def latest_key(self, session: str) -> str:
        """The last request with this id, for each caller and combo."""
        return self.keys.key("latest", tag=session)

    def append(self, batch: Batch, encoded: str, *, first_turn: bool = False) -> None:
        """Uneventful first turns have a list of their own, so that no number of them pushes another event out."""
        key = self.first_turns_key if first_turn else self.key
        batch.script(__package__, "event_append", [key], [encoded, KEPT_EVENTS, EVENTS_LIFE])

    def set_latest(self, batch: Batch, session: str, event: Event, encoded: str) -> None:
        """Makes the event its caller's last request. A sub-agent's does not take the place of its parent's."""
        field = latest_field(event.caller, event.combo) + " sub-agent" * event.sub_agent
        arguments: list[str | float] = [encoded, field, event.at, DECISION_LIFE, _USES_OF_ONE_ID]
        batch.script(__package__, "latest_set", [self.latest_key(session)], arguments)

    def list_session(self, batch: Batch, entry: SessionEntry, at: float) -> None:
        arguments: list[str | float] = [json.dumps(entry), at, KEPT_SESSIONS, DECISION_LIFE]
        batch.script(__package__, "session_list", [self.sessions_key], arguments)

    def read_sessions(self, batch: Batch, now: float, start: int, count: int) -> Command:
        """Stored entries, the newest first."""
        return batch.add("ZREVRANGEBYSCORE", self.sessions_key, "+inf", now - DECISION_LIFE, "LIMIT", start, count)
