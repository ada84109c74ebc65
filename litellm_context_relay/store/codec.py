"""Records as Redis holds them: ASCII JSON with a format version."""

import json
from typing import TypeVar

from pydantic import BaseModel

VERSION = 1

Record = TypeVar("Record", bound=BaseModel)

# The standard library's JSON, because pydantic's refuses lone surrogates.
_dumps = json.JSONEncoder(ensure_ascii=True, separators=(",", ":")).encode


def encode(record: BaseModel) -> str:
    return _dumps({"v": VERSION, **record.model_dump(mode="json", by_alias=True)})


def decode(model: type[Record], raw: object) -> Record | None:
    """None if the value is missing, corrupt or of another format."""
    if not isinstance(raw, str | bytes):
        return None
    try:
        fields = json.loads(raw)
        if not isinstance(fields, dict) or fields.pop("v", None) != VERSION:
            return None
        return model.model_validate(fields)
    except (ValueError, RecursionError):
        return None
