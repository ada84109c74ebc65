"""The strings, commands and paths in tool calls' arguments. Models are poor at listing files, so code does."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import sendable
from litellm_context_relay.wire import Item, ToolCall
from litellm_context_relay.wire.values import from_text, strings_in

FILE_NAME = re.compile(
    r"[\w.-]*[\w-]\.(?:[cm]?[jt]sx?|jsonl?|mdx?|py[ix]?|go|rs|toml|ya?ml|[ch](?:pp)?|cc|cs|java|kts?|swift|rb|php"
    r"|sh|sql|s?css|html|vue|svelte|txt|rst|xml|ini|cfg|lock|proto|tf|lua|exs?|dart|scala|ipynb|csv)"
)
"""A file's name, where nothing but its ending tells it from other dotted words."""

_PATCH_HEADER = re.compile(r"^\*\*\* (?:Add File|Update File|Delete File|Move to): (.+)", re.M)
_PATH_KEYS = ("path", "file_path", "filePath", "notebook_path", "target_file", "absolute_path", "filename", "file")
_SHELL_WORD = re.compile(r"[^\s'\"|;&<>()=]+")
_ENDING = re.compile(r"\w\.[A-Za-z]\w{0,9}$")
_STRING_LITERAL = re.compile(r'"(?:[^"\\\n]++|\\.)*+("?)')
_CODE_MODE = re.compile(r"\btools\.\w+\(")
_LONGEST_PATH = 240
_LONGEST_COMMAND = 4000
_LONGEST_LABEL = 80


def arguments_of(call: ToolCall) -> Json:
    """A call's arguments. The input of a free-form tool is given as `input`."""
    parsed = from_text(call.arguments)
    return parsed if isinstance(parsed, dict) else {"input": call.arguments}


def strings_of(arguments: Json) -> list[str]:
    """Every string among a call's arguments, in order."""
    return list(strings_in(arguments))[::-1]


def texts_of(arguments: Json) -> list[str]:
    """Like `strings_of`, but a program in Codex's code mode gives the strings that it passes to its tools."""
    return _in_program(arguments) or strings_of(arguments)


def _commands_of(arguments: Json) -> list[str]:
    """The shell commands that a call runs."""
    command = arguments.get("command") or arguments.get("cmd")
    if isinstance(command, list):
        command = command[2] if len(command) == 3 and command[1] in ("-c", "-lc") else " ".join(map(str, command))
    return [command] if isinstance(command, str) else [text for text in _in_program(arguments) if " " in text]


def _in_program(arguments: Json) -> list[str]:
    program = arguments.get("input")
    if not isinstance(program, str) or "\n*** End Patch" in program or not _CODE_MODE.search(program):
        return []
    strings = []
    for literal in _STRING_LITERAL.finditer(program):
        with suppress(ValueError):
            strings.append(json.loads(literal[0], strict=False))
    return strings


def paths_of(arguments: Json) -> list[str]:
    """The files that a call names: outright, in a patch or in a command."""
    if outright := [path for key in _PATH_KEYS if isinstance(path := arguments.get(key), str) and _is_path(path)]:
        return outright[:1]
    named = [path.strip() for text in texts_of(arguments) for path in _PATCH_HEADER.findall(text)]
    named = named or [word for command in _commands_of(arguments) for word in _files_in(command)]
    return list(dict.fromkeys(filter(_is_path, named)))


def describe_call(call: ToolCall) -> str:
    """The tool and what tells this call from its others: a short command, else the files named, else a first string."""
    arguments, half = arguments_of(call), _LONGEST_LABEL // 2
    commands = [command for command in _commands_of(arguments) if len(command) <= _LONGEST_PATH and "\n" not in command]
    text = "; ".join(commands or paths_of(arguments) or strings_of(arguments)[:1])
    words = sendable(text[: 2 * _LONGEST_PATH].strip())
    words = words if len(words) <= 2 * half else f"{words[:half]}…{words[-half:]}"
    return " ".join(f"{call.name[:half]} {words}".split())


def touched_files(items: Sequence[Item]) -> list[str]:
    """The files that calls name, the most recently used first."""
    calls = (call for item in reversed(items) for call in reversed(item.calls))
    return list(dict.fromkeys(path for call in calls for path in paths_of(arguments_of(call))))


def _is_path(text: str) -> bool:
    return 0 < len(text) <= _LONGEST_PATH and text.isprintable()


def _files_in(command: str) -> list[str]:
    """Codex has no read tool, so its files appear only in commands. The text of a here-document is left out."""
    words = _SHELL_WORD.findall(command[:_LONGEST_COMMAND].partition("<<")[0])
    plain = (word for word in words if _is_path(word) and "://" not in word and "*" not in word and "\\" not in word)
    return [word for word in plain if (_ENDING.search(word) if "/" in word else FILE_NAME.fullmatch(word))]
