"""Records as Redis holds them: ASCII JSON with a format version."""

import json
from collections.abc import Collection
from typing import TypeVar

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from litellm_context_relay.core.records import Json
from litellm_context_relay.store.sealing import SEALED, seal, unseal

VERSION = 1

Model = TypeVar("Model", bound=BaseModel)

_dumps = json.JSONEncoder(ensure_ascii=True, separators=(",", ":"), default=to_jsonable_python).encode


def encode(record: BaseModel, sealed: Collection[str] = ()) -> str:
    """`sealed` names the fields to encrypt, as they are stored."""
    fields = {"v": VERSION, **record.model_dump(by_alias=True)}
    return _dumps(seal(fields, sealed) if sealed else fields)


def decode(model: type[Model], raw: object, if_sealed: Json | None = None) -> Model | None:
    """None if the value is missing, corrupt or of another format. `if_sealed` stands in for encrypted fields."""
    if not isinstance(raw, str | bytes):
        return None
    try:
        fields = json.loads(raw)
        if not isinstance(fields, dict) or fields.pop("v", None) != VERSION:
            return None
        if SEALED in fields:
            fields = fields | if_sealed if if_sealed else unseal(fields)
        return model.model_validate(fields)
    except (ValueError, RecursionError):
        return None
