"""Durations, as providers send them and as people type and read them."""

import math
import re

import durationpy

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
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        seconds = _from_text(value) if isinstance(value, str) else float(value)
    except (ValueError, OverflowError):
        return None
    return seconds if math.isfinite(seconds) and seconds >= 0 else None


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
    first = next((index for index, (count, _) in enumerate(parts) if count), None)
    if first is None:
        return "0s"
    return " ".join(f"{count}{unit}" for count, unit in parts[first : first + 2] if count)
