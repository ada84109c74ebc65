"""Loosely typed JSON from clients and providers: its limits, its text form and its digests."""

import json
from collections.abc import Container, Iterator
from typing import Any

import orjson

from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import digest

MAX_ITEMS = 100_000
MAX_CHARACTERS = 64_000_000
"""The most text in one history: about 16 million tokens. Images, sounds and files do not count."""
MAX_NESTING = 200
"""The most levels of lists and objects inside one block, tool list or set of arguments."""


def digest_of(text: str) -> str:
    return digest(text, 32)


def as_text(value: object) -> str:
    """A string as it is, nothing as an empty one, and all else as compact JSON."""
    if isinstance(value, str):
        return value
    if value is None:
        return ""
    try:
        return orjson.dumps(value).decode()
    except TypeError:  # a lone surrogate, a huge integer, or deep nesting
        _check_nesting(value)
    try:
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"), default=str)
    except (TypeError, ValueError) as error:
        raise UnreadableRequest("the request holds a value that is not JSON") from error


def _check_nesting(value: object) -> None:
    level = [value]
    for _ in range(MAX_NESTING):
        nested = [each.values() if isinstance(each, dict) else each for each in level if isinstance(each, dict | list)]
        level = [child for children in nested for child in children]
        if not level:
            return
    raise too_deep()


def too_deep() -> UnreadableRequest:
    return UnreadableRequest(f"the request is nested more than {MAX_NESTING} levels deep")


def from_text(text: str | bytes) -> object:
    """The value in `text`, or None if it is not JSON."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def strings_in(value: object, skipped: Container[str] = ()) -> Iterator[str]:
    """The strings at any depth, last first, but for those under the `skipped` keys."""
    pending = [value]
    while pending:
        value = pending.pop()
        if isinstance(value, str):
            yield value
        elif isinstance(value, list):
            pending += value
        elif isinstance(value, dict):
            pending += [each for name, each in value.items() if name not in skipped]


def string(value: object) -> str:
    return value if isinstance(value, str) else ""


def mapping(value: object) -> Json:
    return value if isinstance(value, dict) else {}


def sequence(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


def objects(value: object) -> list[Json]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def whole_number(value: object) -> int | None:
    return value if isinstance(value, int) and not isinstance(value, bool) and value >= 0 else None


def without(source: Json, *keys: str) -> Json:
    return {key: value for key, value in source.items() if key not in keys}
