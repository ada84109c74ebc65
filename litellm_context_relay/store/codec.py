"""Records as Redis holds them: ASCII JSON with a format version."""

import json
from typing import TypeVar

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

VERSION = 1

Record = TypeVar("Record", bound=BaseModel)

# The standard library's JSON, because pydantic's refuses or mangles lone surrogates.
_dumps = json.JSONEncoder(ensure_ascii=True, separators=(",", ":"), default=to_jsonable_python).encode


def encode(record: BaseModel) -> str:
    return _dumps({"v": VERSION, **record.model_dump(by_alias=True)})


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
