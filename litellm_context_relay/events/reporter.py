"""Sends each event to the log, the store and the listeners."""

import logging
from collections.abc import Callable

from litellm_context_relay.events.event import Event
from litellm_context_relay.events.lines import log_line
from litellm_context_relay.events.store import EventStore
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.codec import encode

log = logging.getLogger(__name__)


class Reporter:
    """The one place to which every event is given."""

    def __init__(self, events: EventStore) -> None:
        self._events = events
        self.listeners: list[Callable[[Event], None]] = []

    def report(self, batch: Batch, event: Event, *, notable: bool = True) -> None:
        """Logs the event and adds its writes to `batch`. Only `notable` ones are listed."""
        for listener in self.listeners:
            listener(event)
        is_decision = event.session is not None and event.kind in ("turn", "error")
        encoded = encode(event) if notable or is_decision else ""
        if is_decision and event.session:
            self._events.set_decision(batch, event.session, encoded)
        if notable:
            self._events.append(batch, encoded)
        level = logging.WARNING if event.kind in ("error", "handoff_failed", "internal_error") else logging.INFO
        # Every session has a first turn, which only `events` needs to show.
        if not notable or (event.kind == "turn" and not event.reason and not event.actions):
            level = logging.DEBUG
        if log.isEnabledFor(level):
            log.log(level, "%s", log_line(event))
