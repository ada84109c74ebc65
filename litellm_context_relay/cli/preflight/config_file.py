"""A whole proxy config: its included files merged, and its `os.environ/` values filled in, as LiteLLM does both."""

import os
from collections import deque
from collections.abc import Mapping
from pathlib import Path

from litellm_context_relay.cli.preflight.findings import Findings
from litellm_context_relay.cli.preflight.yaml_file import read_yaml
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.values import mapping

FROM_ENVIRONMENT = "os.environ/"
_DEEPEST = 30


def read_config(path: Path, findings: Findings) -> Json:
    config = read_yaml(path, findings)
    if not config:
        raise ConfigError(f"{path} is empty")
    pending, loaded = deque(_includes(config, path)), {os.path.abspath(path)}
    while pending:
        name, parent = pending.popleft()
        beside_parent, beside_root = parent.parent / name, path.parent / name
        file = beside_root if not os.path.exists(beside_parent) and os.path.exists(beside_root) else beside_parent
        if os.path.abspath(file) not in loaded:
            loaded.add(os.path.abspath(file))
            included = read_yaml(file, findings)
            pending += _includes(included, file)
            _merge(config, included, file, findings)
    return config


def _includes(config: Json, path: Path) -> list[tuple[str, Path]]:
    names = config.pop("include", [])
    if not isinstance(names, list) or not all(isinstance(name, str) and "\0" not in name for name in names):
        raise ConfigError(f"{path}: include must be a list of files, as in `include: [models.yaml]`")
    return [(name, path) for name in names]


def _merge(config: Json, included: Json, path: Path, findings: Findings) -> None:
    for section, value in included.items():
        if isinstance(value, list) and isinstance(config.get(section), list):
            value = config[section] + value
        elif config.get(section):
            findings.warn(f"{path}: its {section} replaces the earlier one in full; LiteLLM joins only lists")
        config[section] = value


def resolve(section: Json, environment: Mapping[str, str], depth: int = 0) -> Json:
    """Fills in the `os.environ/` values. As in LiteLLM, an unset variable gives None, and list items are not filled."""
    if depth > _DEEPEST:
        raise ConfigError("the config is nested too deeply, or one of its anchors holds itself")

    def resolved(value: object) -> object:
        if isinstance(value, dict):
            return resolve(value, environment, depth + 1)
        if isinstance(value, list):
            return [resolved(item) if isinstance(item, dict) else item for item in value]
        if isinstance(value, str) and value.startswith(FROM_ENVIRONMENT):
            text = environment.get(value.removeprefix(FROM_ENVIRONMENT))
            return {"true": True, "false": False}.get(str(text).strip().lower(), text)
        return value

    return {name: resolved(value) for name, value in section.items()}


def shown_variable(name: str) -> str:
    """A variable's name for a message. It is hidden if it looks like a key, which people paste after `os.environ/`."""
    return name if name.isidentifier() and (name.isupper() or len(name) < 20) else "its variable"


def part(parent: object, name: str) -> Json:
    """The mapping under `name`, or an empty one."""
    return mapping(mapping(parent).get(name))
