"""The changes that a tool call asks for, told by the shape of its arguments, and whether they were made."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from litellm_context_relay.core.records import Json
from litellm_context_relay.summary.arguments import PATCH_HEADER, path_of, texts_of
from litellm_context_relay.wire import ToolResult

_OLD_KEY = re.compile(r"old(_?(?:str|string|text))", re.I)
_CONTENT_KEYS = ("content", "contents", "file_text")
_HUNK = re.compile(r"^@@.*\n?", re.M)
_VERDICT = re.compile(
    r"\b(?:(?P<made>success\w*|updated|created|completed|applied|edited|wrote|ok|done)"
    r"|(?P<refused>error|tool_use_error|failed|not|no changes|found \d+|found multiple|must read))\b",
    re.I,
)


@dataclass(frozen=True, slots=True)
class Edit:
    """`old` is replaced by `new`: once, or with `every`, wherever it occurs."""

    path: str
    old: str
    new: str
    every: bool = False


@dataclass(frozen=True, slots=True)
class Write:
    """A file gets new text. That is empty for one that is deleted or moved."""

    path: str
    text: str


def changes_in(arguments: Json) -> list[Edit | Write]:
    """The replacements, writes and patches of pi, Claude Code, opencode and Codex, and of tools shaped like theirs."""
    if not (path := path_of(arguments)):
        folder = str(arguments.get("workdir") or "")
        return [change for text in texts_of(arguments) for change in _patch(text, folder)]
    if written := [text for key in _CONTENT_KEYS if isinstance(text := arguments.get(key), str)]:
        return [Write(path, written[0].removesuffix("\n"))]
    several = arguments.get("edits")
    parts = several if isinstance(several, list) else [arguments]
    return [edit for part in parts if isinstance(part, dict) for edit in _replacement(path, part)]


def outcome_of(result: ToolResult, path: str) -> Literal["made", "refused", "unclear"]:
    """Only one of the three APIs flags a failed call, so the first word that says either way decides."""
    opening = result.text[:1000].replace(path, "")
    verdict = _VERDICT.search(opening)
    if result.failed or (verdict and verdict["refused"]):
        return "refused"
    return "made" if verdict and "user modified" not in opening else "unclear"


def _replacement(path: str, part: Json) -> Iterator[Edit]:
    for key, old in part.items():
        if (match := _OLD_KEY.fullmatch(key)) and isinstance(new := part.get("new" + match[1]), str):
            every = bool(part.get("replace_all") or part.get("replaceAll"))
            yield Edit(path, old, new, every) if old and isinstance(old, str) else Edit(path, "", new)


def _patch(text: str, folder: str) -> Iterator[Edit | Write]:
    parts = PATCH_HEADER.split(text.partition("*** Begin Patch")[2].partition("\n*** End Patch")[0])
    for action, name, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        path = posixpath.join(folder, name.strip())
        if action == "Update File" and body:
            hunks = (hunk.rstrip("\n").split("\n") for hunk in _HUNK.split(body) if hunk.strip())
            yield from (Edit(path, _side(lines, " -"), _side(lines, " +")) for lines in hunks)
        else:
            yield Write(path, _side(body.rstrip("\n").split("\n"), "+") if action == "Add File" else "")


def _side(lines: list[str], signs: str) -> str:
    """The lines of a hunk that start with one of `signs`, or are empty."""
    return "\n".join(line[1:] for line in lines if line[:1] in signs)
