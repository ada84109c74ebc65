"""The four fields of a summary, their bounds, and the lenient reading of a model's answer."""

import json
import re
from typing import Any

import json_repair
from pydantic import BaseModel, ConfigDict, ValidationInfo, field_validator
from pydantic.alias_generators import to_camel

from litellm_context_relay.core.errors import SummaryFailed
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import sendable
from litellm_context_relay.wire.values import objects, sequence

_CHARACTERS = {"summary": 4000, "task_progress": 1500}
_ENTRIES = {"key_decisions": 12, "active_entities": 30}
_ENTRY_CHARACTERS = 240
_LONGEST_REPAIR = 30_000  # repairing is slow, and no answer within the bounds is this long
_JSON_TOKENS = 40  # the keys, quotes and brackets
_FULL_ANSWER_TOKENS = 2500
_FIRST_KEY = re.compile(r"""\{\s{0,80}["']?(?:summary|key_?[dD]ecisions|task_?[pP]rogress|active_?[eE]ntities)\b""")


class Summary(BaseModel):
    """What the next model needs to know. Values past the bounds are cut, not refused."""

    model_config = ConfigDict(frozen=True, alias_generator=to_camel, populate_by_name=True, serialize_by_alias=True)

    summary: str
    key_decisions: tuple[str, ...] = ()
    task_progress: str = ""
    active_entities: tuple[str, ...] = ()

    @field_validator("summary", "task_progress", mode="before")
    @classmethod
    def _bound_text(cls, value: object, info: ValidationInfo) -> str:
        return _bounded(value, _CHARACTERS[str(info.field_name)])

    @field_validator("key_decisions", "active_entities", mode="before")
    @classmethod
    def _bound_entries(cls, value: object, info: ValidationInfo) -> tuple[str, ...]:
        values = value if isinstance(value, list | tuple) else [value]
        entries = dict.fromkeys(" ".join(_bounded(entry, _ENTRY_CHARACTERS).split()) for entry in values)
        return tuple(filter(None, entries))[: _ENTRIES[str(info.field_name)]]


def _words(value: object) -> str:
    """Models sometimes answer with a list or an object where text was asked for."""
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_words(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        return "; ".join(map(_words, value))
    return "" if value is None else str(value)


def _bounded(value: object, limit: int) -> str:
    text = sendable(_words(value).strip())
    return text if len(text) <= limit else text[: limit - 1] + "…"


def schema_within(max_output: int) -> Json:
    """A schema whose longest answer fits `max_output` tokens. Without bounds, small models repeat until cut off."""
    scale = min(1.0, max(max_output - _JSON_TOKENS, _JSON_TOKENS) / _FULL_ANSWER_TOKENS)

    def text(length: int) -> Json:
        return {"type": "string", "maxLength": length}

    def entries(count: int, length: int) -> Json:
        entry = text(min(length, int(count * length * scale)))
        return {"type": "array", "items": entry, "maxItems": max(1, int(count * scale))}

    fields = {
        "summary": text(int(1900 * scale)),
        "keyDecisions": entries(12, 200),
        "taskProgress": text(int(1200 * scale)),
        "activeEntities": entries(12, 100),
    }
    return {"type": "object", "properties": fields, "required": list(fields), "additionalProperties": False}


def parse_summary(text: str) -> Summary:
    """Read an answer that may be fenced, wrapped in prose or slightly broken. Raises SummaryFailed."""
    if not text.strip():
        raise SummaryFailed("the answer was empty")
    try:
        found = _decode(text)
        summaries = [Summary.model_validate(each) for each in objects(sequence(found) or [found]) if "summary" in each]
    except (ValueError, RecursionError):
        summaries = []
    if not summaries:
        raise SummaryFailed("the answer was not the JSON that was asked for")
    if not summaries[-1].summary:
        raise SummaryFailed("the summary was empty")
    return summaries[-1]


def _decode(text: str) -> Any:
    if text.lstrip().startswith("<think>"):
        text = text.partition("</think>")[2]
    if key := _FIRST_KEY.search(text):  # prose before the object may hold brackets of its own
        text = text[key.start() :]
    try:
        return json.loads(text[: text.rfind("}") + 1])
    except ValueError:
        # Repair would also close an answer that was cut off, and hide the loss.
        closed = text.rfind("}") > text.rfind("{") >= 0
        return json_repair.loads(text) if closed and len(text) <= _LONGEST_REPAIR else None
