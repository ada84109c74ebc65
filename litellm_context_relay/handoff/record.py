"""A handoff as Redis holds it."""

from datetime import datetime

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_camel

from litellm_context_relay.sessions.covered import Covered

NOT_SHOWN: dict[str, object] = {
    "summary": "[encrypted]",
    "keyDecisions": [],
    "taskProgress": "",
    "activeEntities": [],
    "madeFrom": None,
}
"""The fields that come from the conversation, as a route shows them where they are encrypted."""


class Handoff(BaseModel):
    model_config = ConfigDict(frozen=True, alias_generator=to_camel, validate_by_name=True, serialize_by_alias=True)

    session_id: str
    combo_name: str
    from_account: str
    summary: str
    key_decisions: tuple[str, ...]
    task_progress: str
    active_entities: tuple[str, ...]
    message_count: int
    model: str
    warning_threshold_pct: float
    generated_at: datetime
    expires_at: datetime
    covered: int = 0
    covers: str = ""
    """How many messages it was made from, not counting the leading ones, and their prefix hash."""
    made_from: Covered | None = None
    """All that is known of those messages. Release 0.1 stored only the two fields above."""
    replaced: int = 0
    """How many stale handoffs of the session came before it."""

    @property
    def messages(self) -> Covered:
        return self.made_from or Covered(count=self.covered, prefix=self.covers)


class Backoff(BaseModel, frozen=True):
    """When background work that failed may be tried again."""

    until: float
    strikes: int
