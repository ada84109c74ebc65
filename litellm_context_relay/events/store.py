"""Recent events, and each session's last decision."""

from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.keys import Keys

KEPT_EVENTS = 1000
EVENTS_LIFE = 7 * 24 * 3600
DECISION_LIFE = 24 * 3600


class EventStore:
    """The Redis keys of events, and the commands that write them."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self.key = keys.key("events")

    def decision_key(self, session: str) -> str:
        return self._keys.key("decision", tag=session)

    def append(self, batch: Batch, encoded: str) -> None:
        batch.script(__package__, "event_append", [self.key], [encoded, KEPT_EVENTS, EVENTS_LIFE])

    def set_decision(self, batch: Batch, session: str, encoded: str) -> None:
        batch.add("SET", self.decision_key(session), encoded, "EX", DECISION_LIFE)
