"""Recent events, and each session's last request, as Redis holds them."""

import json
from typing import NamedTuple, Self

from litellm_context_relay.core.text import digest
from litellm_context_relay.events.event import Event
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.keys import Keys

KEPT_EVENTS = 1000
EVENTS_LIFE = 7 * 24 * 3600
DECISION_LIFE = 24 * 3600
KEPT_SESSIONS = 10_000
_USES_OF_ONE_ID = 1000
"""The most events that the `latest` hash of one session id holds."""


class SessionEntry(NamedTuple):
    """A member of the list of sessions: whose conversation it is, with the names by which it can be searched."""

    session: str
    combo: str | None
    caller: str | None = None
    key_alias: str | None = None
    user: str | None = None
    team: str | None = None
    team_alias: str | None = None
    end_user: str | None = None
    account: str | None = None

    @classmethod
    def of(cls, event: Event) -> Self:
        return cls(*(getattr(event, name) for name in cls._fields))

    @classmethod
    def parse(cls, member: str) -> Self | None:
        try:
            return cls(*json.loads(member)[: len(cls._fields)])
        except (ValueError, TypeError, KeyError):
            return None

    @staticmethod
    def prefix(*first_fields: str) -> str:
        """How every stored entry with these first fields starts."""
        return json.dumps(first_fields).removesuffix("]") + ","


def latest_field(whose: Event | SessionEntry) -> str:
    """The field of a `latest` hash for a conversation's last request. Sub-agents and side calls have their own."""
    field = f"{whose.caller or ''} {whose.combo or ''}" + (f" u{digest(whose.end_user)}" if whose.end_user else "")
    return (
        field + " sub-agent" * whose.sub_agent + " side-call" * whose.side_call if isinstance(whose, Event) else field
    )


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
        """The last request and the last move of each conversation with this id."""
        return self.keys.key("latest", tag=session)

    def append(self, batch: Batch, encoded: str, *, first_turn: bool = False) -> None:
        """Uneventful first turns have a list of their own, so that no number of them pushes another event out."""
        key = self.first_turns_key if first_turn else self.key
        batch.script(__package__, "event_append", [key], [encoded, KEPT_EVENTS, EVENTS_LIFE])

    def set_latest(self, batch: Batch, session: str, event: Event, encoded: str) -> None:
        """Makes the event its conversation's last request. A move is also kept apart, to outlast the list of events."""
        for suffix in ("", " move") if event.moved else ("",):
            arguments: list[str | float] = [encoded, latest_field(event) + suffix, event.at, DECISION_LIFE]
            batch.script(__package__, "latest_set", [self.latest_key(session)], [*arguments, _USES_OF_ONE_ID])

    def list_session(self, batch: Batch, entry: SessionEntry, at: float) -> None:
        arguments: list[str | float] = [json.dumps(entry), at, KEPT_SESSIONS, DECISION_LIFE]
        batch.script(__package__, "session_list", [self.sessions_key], arguments)
