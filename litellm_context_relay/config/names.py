"""Matching the names that people type to ours, and saying what is wrong without quoting a secret."""

import difflib
import re
from collections.abc import Collection, Iterable, Mapping
from typing import TypeVar

from pydantic import TypeAdapter, ValidationError

from litellm_context_relay.core.errors import ConfigError

Model = TypeVar("Model")

SECTION = "context_relay"
# Any value may have come from os.environ/, so only what cannot be a key or a URL is quoted.
_COULD_BE_SECRET = re.compile(r"[^\s_-]{20}|\S{40}|://|@|\bsk-|[A-Za-z]\d+[A-Za-z]+\d+[A-Za-z]+\d")


def fold(name: object) -> str:
    """One spelling for `handoffThreshold`, `handoff-threshold` and `HANDOFF_THRESHOLD`."""
    return re.sub(r"[\s_-]", "", str(name)).lower()


def nearest(name: object, valid: Iterable[str]) -> str | None:
    """The valid name that is most like `name`; None only if there are none."""
    folded = {fold(option): option for option in valid}
    found = difflib.get_close_matches(fold(name)[:100], folded, n=1, cutoff=0)
    return folded[found[0]] if found else None


def shown(value: object) -> str:
    """Describes `value` for a message, without quoting anything that could be a secret."""
    if isinstance(value, Mapping):
        return "a mapping"
    if isinstance(value, list | tuple | set):
        return "a list"
    if isinstance(value, bool):
        return "true (or on, yes)" if value else "false (or off, no)"
    text = str(value)
    if len(text) > 60 or _COULD_BE_SECRET.search(text):
        return "a text that is not shown"
    return ascii(text) if isinstance(value, str) else text


def find_section(parent: object, where: str = "callback_settings") -> object:
    """What `callback_settings` or a `model_info` holds under `context_relay`, however that is spelled."""
    if not isinstance(parent, Mapping):
        return None
    found = [name for name in parent if fold(name) == fold(SECTION)]
    if len(found) > 1:
        raise ConfigError(f"{where} has both {found[0]} and {found[1]}; keep one")
    if found:
        return parent[found[0]]
    for name in parent:
        if difflib.SequenceMatcher(None, fold(name)[:100], fold(SECTION)).ratio() > 0.85:
            raise ConfigError(f"{where}: unknown name {shown(name)}; did you mean {SECTION}?")
    return None


def named(raw: object, valid: Collection[str], where: str, elsewhere: Mapping[str, str] = {}) -> dict[str, object]:
    """The mapping `raw` with each key in our spelling, and without its empty values.

    An unknown key is refused. `elsewhere` says, for a key that is valid in another section, where it belongs.
    """
    if raw is None:
        return {}
    if not isinstance(raw, Mapping):
        raise ConfigError(f"{where} must hold `name: value` lines, but it is {shown(raw)}")
    ours = {fold(name): name for name in (*elsewhere, *valid)}
    typed: dict[str, object] = {}
    for key in raw:
        name = ours.get(fold(key))
        if name is None:
            raise ConfigError(f"{where}: {_unknown(key, valid)}")
        if name not in valid:
            raise ConfigError(f"{where}: {name} belongs {elsewhere[name]}")
        if name in typed:
            raise ConfigError(f"{where}: {name} is set twice, as {typed[name]} and as {key}")
        typed[name] = key
    return {name: raw[key] for name, key in typed.items() if raw[key] not in (None, "")}


def _unknown(key: object, valid: Collection[str]) -> str:
    name, colon, _ = str(key).partition(":")
    if colon and fold(name) in map(fold, valid):
        return f"put a space after `{name}:`"
    return f"unknown setting {shown(key)}; did you mean {nearest(key, valid)}?"


def build(model: type[Model], values: Mapping[str, object], where: str) -> Model:
    """Validate `values`, naming every one that is wrong."""
    try:
        return TypeAdapter(model).validate_python(values)
    except ValidationError as error:
        problems = [
            ".".join([where, *map(str, problem["loc"])]) + ": " + problem["msg"].removeprefix("Value error, ")
            for problem in error.errors()
        ]
    # Raised out here so that it has no context: pydantic's own error quotes the input.
    raise ConfigError("\n".join(problems))
