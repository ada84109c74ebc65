"""What a tool's output says of failure. When output is cut, these parts are kept."""

import re

_EXIT_CODE = re.compile(r"""\bexit(?:ed with)?[ _](?:code|status)["']?:? ?(-?\d{1,4})\b""", re.I)
# Shaped like the reports of test runners and compilers, so that source code which handles errors does not match.
_FAILURE = re.compile(
    r"^[ \t]{0,12}(?:(?:--- )?FAIL(?:URE)?\b|(?:not ok|panic:|fatal:|npm (?:ERR!|error)|E {2,}\w)|\(fail\)|[✗✘✖×●] )"  # noqa: RUF001
    r"|^[ \t]{0,12}(?:[\w.]{0,60}(?:Error|Exception)|ERROR|error(?:\[\w{1,12}\])?)(?: \[\w{1,40}\])?: .*[^,;{(\s]$"
    r"|^\S{1,200}[\d)](?::| -) (?:fatal )?error\b|^\S{1,200}\.go:\d{1,6}:\d{1,4}: "
    r"|\bFAILED\b(?![\"',;:)=]| =)| panicked at |\b[1-9]\d{0,5} (?:failed|failing|failures?)\b"
    r"|: (?:command not found|No such file or directory|Permission denied)$"
)
_HINTS = ("fail", "err", "exception", "panic", "fatal", "not ok", "e  ", "no such", "not found", "denied", ".go:")
_ANY_HINT = re.compile("|".join([*map(re.escape, _HINTS), "[✗✘✖×●]"]))  # noqa: RUF001
_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}m")
_ENDS = 300  # characters at either end, where clients put the exit code
_LONGEST_SEARCHED = 400_000  # characters, half from either end
_LONGEST_LINE = 240
_MOST_LINES = 6


def exit_code(output: str) -> int | None:
    match = _EXIT_CODE.search(output[:_ENDS]) or _EXIT_CODE.search(output[-_ENDS:])
    return int(match[1]) if match else None


def failure_lines(output: str) -> list[str]:
    """The lines that report a failure. Of many, the first ones, which give the cause, and the last, which sum up."""
    if len(output) > _LONGEST_SEARCHED:
        output = f"{output[: _LONGEST_SEARCHED // 2]}\n{output[-_LONGEST_SEARCHED // 2 :]}"
    likely = (line for line in output.splitlines() if _ANY_HINT.search(line.lower()))
    plain = (_COLOUR.sub("", line) for line in likely)
    found = list(dict.fromkeys(excerpt for line in plain if (excerpt := _report_in(line))))
    return found if len(found) <= _MOST_LINES else [*found[: _MOST_LINES - 2], *found[-2:]]


def _report_in(line: str) -> str:
    if not (match := _FAILURE.search(line)):
        return ""
    start = max(0, min(match.start() - _LONGEST_LINE // 3, len(line) - _LONGEST_LINE))
    return line[start : start + _LONGEST_LINE].strip()
