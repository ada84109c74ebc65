"""Times and other people's text, as a terminal should show them."""

import re
from datetime import datetime

from litellm_context_relay.core.durations import describe

_ESCAPES = re.compile(r"(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|(?:\x1b\]|\x9d)[^\x07\x1b\x9c]*(?:\x07|\x1b\\|\x9c)")


def harmless(text: str) -> str:
    """One line that cannot move the cursor, set a colour or reverse the text after it."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c.isspace() else "" for c in _ESCAPES.sub("", text))


def until(time: str, now: str) -> str:
    """`in 2h 14m`. `now` is the proxy's, so a wrong clock here does no harm."""
    seconds = _between(now, time)
    return f"in {describe(seconds)}" if seconds > 0 else "now"


def ago(time: str, now: str) -> str:
    seconds = _between(time, now)
    return f"{describe(int(seconds))} ago" if seconds >= 1 else "just now"


def _between(start: str, end: str) -> float:
    return (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()
