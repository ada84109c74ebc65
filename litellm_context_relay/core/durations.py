"""Durations, as providers send them and as people type and read them."""

import math
import re
from contextlib import suppress
from itertools import dropwhile

import durationpy

from litellm_context_relay.core.numbers import number

_SECONDS = re.compile(r"\+?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_WORD = re.compile(r"[a-z]+")
_SPELLINGS = {
    "ms": "msec millisecond milliseconds",
    "s": "sec secs second seconds",
    "m": "min mins minute minutes",
    "h": "hr hrs hour hours",
    "d": "day days",
    "w": "wk week weeks",
    "mm": "mo month months",  # durationpy's name for 30 days
    "": "and",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_LONGEST_TEXT = 64


def parse_duration(value: object) -> float | None:
    """Seconds in `90`, `6ms`, `1m26.4s` or `2 hours 5 min`; None for anything else, or for a negative one."""
    with suppress(ValueError, OverflowError):
        return number(_from_text(value) if isinstance(value, str) else value)
    return None


def _from_text(text: str) -> float:
    text = text.strip().lower()
    if len(text) > _LONGEST_TEXT or re.search(r"\d\s+\d", text):
        raise ValueError("not a duration")
    if _SECONDS.fullmatch(text):
        return float(text)
    short = _WORD.sub(lambda word: _UNITS.get(word[0], word[0]), text)
    return durationpy.from_str("".join(short.split())).total_seconds()


def describe(seconds: float) -> str:
    """The two largest units, such as `2h 14m`. Parts of a second round up, so that a wait never reads `0s`."""
    if not math.isfinite(seconds):
        return "never"
    minutes, secs = divmod(max(0, math.ceil(seconds)), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    parts = [(days, "d"), (hours, "h"), (minutes, "m"), (secs, "s")]
    largest = list(dropwhile(lambda part: not part[0], parts))[:2]
    return " ".join(f"{count}{unit}" for count, unit in largest if count) or "0s"
