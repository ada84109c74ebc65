"""Sends each event to the log, the store, the tally and the listeners."""

import logging
import re
from collections.abc import Callable

from cachetools import LRUCache

from litellm_context_relay.events.event import Event
from litellm_context_relay.events.lines import log_line
from litellm_context_relay.events.store import EventStore, SessionEntry, latest_field
from litellm_context_relay.events.tally import Tally
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.codec import encode

log = logging.getLogger(__name__)

KNOWN_BY_HISTORY = re.compile(r"~[0-9a-f]{16}")
"""The name of a session whose client sends no id."""
_RELIST_AFTER = 30
"""Seconds for which routine turns leave a session's place in the list alone, which saves them a command."""


class Reporter:
    """The one place to which every event is given."""

    def __init__(self, events: EventStore) -> None:
        self._events = events
        self._listed: LRUCache[tuple[str, str], tuple[SessionEntry, float]] = LRUCache(2000)
        self.tally = Tally(events.keys)
        self.listeners: list[Callable[[Event], None]] = []

    def report(self, batch: Batch, event: Event) -> None:
        """Counts and logs the event, and adds to `batch` the commands that store it."""
        self.note(event)
        self.store(batch, event)

    def note(self, event: Event) -> None:
        """Counts and logs the event."""
        self.tally.add(event)
        for listener in self.listeners:
            listener(event)
        level = logging.INFO if event.notable else logging.DEBUG
        if event.kind in ("error", "handoff_failed"):
            level = logging.WARNING
        if log.isEnabledFor(level):
            log.log(level, "%s", log_line(event))

    def store(self, batch: Batch, event: Event) -> None:
        notable = event.notable
        if not (notable or event.is_request):
            return
        encoded, session = encode(event), event.session
        if notable or event.first_turn:
            self._events.append(batch, encoded, first_turn=not notable)
        if session is None or not event.is_request:
            return
        self._events.set_latest(batch, session, event, encoded)
        one_shot = event.first_turn and not notable and KNOWN_BY_HISTORY.fullmatch(session)
        entry, conversation = SessionEntry.of(event), (session, latest_field(event))
        listed, listed_at = self._listed.get(conversation, (None, 0))
        is_due = notable or event.first_turn or entry != listed or event.at - listed_at > _RELIST_AFTER
        if is_due and not (one_shot or event.sub_agent or event.side_call):
            self._listed[conversation] = entry, event.at
            self._events.list_session(batch, entry, event.at)
