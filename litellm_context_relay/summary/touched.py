"""The files that tool calls name, taken by code, because models are poor at listing them."""

import json
import re
from collections.abc import Sequence

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.view import Call, Item

FILE_NAME = re.compile(
    r"[\w.-]*[\w-]\.(?:[cm]?[jt]sx?|jsonl?|mdx?|py[ix]?|go|rs|toml|ya?ml|[ch](?:pp)?|cc|cs|java|kts?|swift|rb|php"
    r"|sh|sql|s?css|html|vue|svelte|txt|rst|xml|ini|cfg|lock|proto|tf|lua|exs?|dart|scala|ipynb|csv)"
)

_PATH_KEYS = ("path", "file_path", "filePath", "notebook_path", "target_file", "filename", "file")
_PATCH_HEADER = re.compile(r"^\*\*\* (?:(?:Add|Update|Delete) File|Move to): (.+)$", re.M)
_SHELL_WORD = re.compile(r"[^\s'\"|;&<>()=]+")
_LONGEST_PATH = 240


def arguments_of(call: Call) -> Json:
    """A call's arguments. The input of a free-form tool is given as `input`."""
    try:
        parsed = json.loads(call.arguments)
    except (ValueError, RecursionError):
        parsed = None
    return parsed if isinstance(parsed, dict) else {"input": call.arguments}


def strings_of(arguments: Json) -> list[str]:
    """Every string among a call's arguments, in order."""
    found: list[str] = []
    pending: list[object] = [arguments]
    while pending:
        value = pending.pop()
        if isinstance(value, str):
            found.append(value)
        elif isinstance(value, dict | list):
            pending.extend(reversed(value.values() if isinstance(value, dict) else value))
    return found


def path_of(arguments: Json) -> str | None:
    """The file that a call's arguments name outright."""
    for key in _PATH_KEYS:
        value = arguments.get(key)
        if isinstance(value, str) and 0 < len(value) <= _LONGEST_PATH and value.isprintable():
            return value
    return None


def touched_files(items: Sequence[Item]) -> list[str]:
    """Paths from tool calls, patches and commands, the most recently used first."""
    paths: dict[str, None] = {}
    for item in reversed(items):
        for call in reversed(item.calls):
            arguments = arguments_of(call)
            if path := path_of(arguments):
                paths.setdefault(path)
            elif "*** Begin Patch" in call.arguments:
                named = _PATCH_HEADER.findall("\n".join(strings_of(arguments)))
                paths.update(dict.fromkeys(name.strip() for name in named if len(name) <= _LONGEST_PATH))
            else:
                paths.update(dict.fromkeys(_in_command(arguments)))
    return list(paths)


def _in_command(arguments: Json) -> list[str]:
    """Codex has no read tool, so its files appear only in shell commands."""
    command = " ".join(strings_of({"command": arguments.get("command") or arguments.get("cmd")}))
    words = _SHELL_WORD.findall(command[:1000].partition("\n")[0])
    plain = (word for word in words if len(word) <= _LONGEST_PATH and "://" not in word and "*" not in word)
    return [word for word in plain if word.isprintable() and FILE_NAME.fullmatch(word.rpartition("/")[2])]
