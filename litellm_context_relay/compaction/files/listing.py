"""File text out of what a read tool or a shell printed."""

import json
import re
from collections.abc import Iterator

from litellm_context_relay.compaction.files.facts import TextSeen

# Claude Code and `nl`: "  12\ttext" or "  12→text". opencode: "00012| text" or "12: text". Codex: "L12: text".
_NUMBERED = re.compile(r" {0,8}L?(\d{1,8})(?:\t|→|\| ?|: ?|$)(.*)", re.S)
_OPENING = re.compile(r"(?:<path>.*</path>\s*<type>file</type>\s*)?<(?:file|content)>\n")
_NOTICE = re.compile(r"\n\n(?:\.\.\. \(|\[)(?:Showing lines|\d+ more lines|Some lines were truncated)[^\n]*\Z")
_NOT_TEXT = re.compile(
    r"\s{0,9}(?:Error\b|ENOENT|EISDIR|EACCES|File not found|File does not exist|Offset \d|Read image|Operation aborted"
    r"|Validation failed|Tool \w+ |No result|\[Line \d|<tool_use_error>|<system-reminder>|<path>|\[Old tool result"
    r"|File unchanged|Skipped due|\((?:empty|no output)\)|(?:cat|sed|head|nl|bash|zsh|sh): |Command (?:exited|aborted))"
)
_CUT_OUTPUT = re.compile(
    r"\d (?:tokens|chars|characters|lines|bytes) truncated|\[\.\.\. omitted \d|[Oo]utput (?:truncated|too large)"
    r"|truncated output|\[Showing (?:lines|last) \d|^Total output lines: \d|^Command exited with code \d",
    re.M,
)
_CODEX_HEADER = re.compile(
    r"(?:(?:Chunk ID|Exit code|Wall time|Process|Original token|Total output)[^\n]*\n)+Output:\n"
)
_SUCCEEDED = re.compile(r"(?:Exit code:|Process exited with code) 0\n")
_LONGEST_LINE = 2000  # read tools cut lines here, not always with a mark


def numbered(path: str, output: str) -> Iterator[TextSeen]:
    """The consecutively numbered lines that open a listing."""
    opening = _OPENING.match(output)
    first, lines = 0, list[str]()
    for row in output[opening.end() if opening else 0 :].split("\n"):
        match = _NUMBERED.match(row)
        if not match or (lines and int(match[1]) != first + len(lines)):
            break
        first = first if lines else int(match[1])
        lines.append(match[2])
    return _uncut(path, lines, first, whole=False)


def plain(path: str, output: str, line: int, *, to_the_end: bool) -> Iterator[TextSeen]:
    """A listing with no numbers, which starts at `line`."""
    if not output or _NOT_TEXT.match(output):
        return iter(())
    notice = _NOTICE.search(output, max(0, len(output) - 400))
    text = output[: notice.start()] if notice else output.removesuffix("\n")
    return _uncut(path, text.split("\n"), line, whole=line == 1 and to_the_end and not notice)


def _uncut(path: str, lines: list[str], first: int, *, whole: bool) -> Iterator[TextSeen]:
    start = 0
    for stop in [*(at for at, line in enumerate(lines) if len(line) >= _LONGEST_LINE), len(lines)]:
        if stop > start:
            yield TextSeen(path, "\n".join(lines[start:stop]), first + start, whole and stop - start == len(lines))
        start = stop + 1


def printed(output: str) -> str | None:
    """What a command printed, without Codex's wrapping. None if it failed or its output was cut."""
    if output.startswith('{"output":'):
        try:
            wrapped = json.loads(output)
            output = str(wrapped["output"]) if wrapped["metadata"]["exit_code"] == 0 else ""
        except (ValueError, KeyError, TypeError, RecursionError):
            return None
    if _CUT_OUTPUT.search(output):
        return None
    if header := _CODEX_HEADER.match(output):
        return output[header.end() :] if _SUCCEEDED.search(header[0]) else None
    return output
