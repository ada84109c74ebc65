"""A handoff as Redis holds it."""

from datetime import datetime

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_camel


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


class Backoff(BaseModel, frozen=True):
    """When background work that failed may be tried again."""

    until: float
    strikes: int
