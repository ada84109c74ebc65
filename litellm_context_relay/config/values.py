"""A reader for each kind of setting. Each raises a ValueError that says what it got and what to write."""

import math
import re
from collections.abc import Callable
from urllib.parse import urlsplit

from litellm_context_relay.config.names import fold, nearest, shown
from litellm_context_relay.core.durations import describe, parse_duration

NANO = 10**9
"""Money is counted in billionths of a dollar."""

_YES = frozenset({"true", "yes", "on", "y", "1", "enabled"})
_NO = frozenset({"false", "no", "off", "n", "0", "disabled", "none"})
_NEVER = frozenset({"never", "false", "off"})
_PERIODS = {"hourly": "1h", "daily": "1d", "weekly": "1w", "monthly": "30d"} | {
    unit: f"1 {unit}" for unit in ("minute", "hour", "day", "week", "month")
}
_SCALES = {"k": 10**3, "m": 10**6, "million": 10**6, "b": 10**9, "billion": 10**9}
_BYTE_UNITS = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30, "t": 2**40}
_SIZE = re.compile(r"(?P<number>[^a-z]+?) ?(?:(?P<unit>[kmgt])(?:i|ilo|ega|iga|era)?)?(?:b|bytes?)?")
_FEWEST_BYTES = 10 * 2**10  # Below this, the unit has more likely been left out.
_GROUPED = re.compile(r"[1-9]\d{0,2}(([,\s'_])\d{3}(\2\d{3})*|(\.\d{3}){2,})")
_DECIMAL_COMMA = re.compile(r"0,\d+|\d+,\d{1,2}")
_PROVIDER_ALIASES = {"codex": "chatgpt"}
_REDIS_SCHEMES = ("redis", "rediss", "unix")
_LONGEST = 366 * 86400.0
_MOST = 10**15  # Redis scripts count in doubles


def _word(value: object) -> str:
    return str(value).strip().lower()


def _number(text: str) -> float:
    """The number in `text`, or NaN, which fails every range check."""
    text = text.strip()
    try:
        return float(text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text)
    except ValueError:
        return math.nan


def _grouped_number(text: str) -> float:
    """As `_number`, for one that may be written with thousands separators."""
    return _number(re.sub(r"\D", "", text) if _GROUPED.fullmatch(text) else text)


def refuse(value: object, wanted: str) -> ValueError:
    if isinstance(value, str) and re.search("[\u2018\u2019\u201c\u201d]", value):
        wanted += " (YAML takes curly quotes as part of the value: use straight ones)"
    return ValueError(f"got {shown(value)}; {wanted}")


def share(least: float, most: float) -> Callable[[object], float]:
    def read(value: object) -> float:
        text = _word(value)
        number = _number(text.removesuffix("%"))
        # Between 1 and 2 is more likely a share that is too high than a percentage.
        if text.endswith("%") or number >= 2:
            number = round(number / 100, 10)
        if not math.isfinite(number):
            raise refuse(value, "write a share, such as 0.85, 85 or 85%")
        if not least <= number <= most:
            closest = min(max(number, least), most)
            raise refuse(value, f"it must be from {least:.0%} to {most:.0%}, and the nearest is {closest:.0%}")
        return number

    return read


def multiplier(value: object) -> float:
    text = _word(value)
    number = _number(text[:-1]) / 100 if text.endswith("%") else _number(text.strip("x\u00d7"))
    if not 1 <= number <= 10:
        closest = "" if math.isnan(number) else f", and the nearest is {min(max(number, 1), 10):g}"
        raise refuse(value, f"write a factor from 1 to 10, such as 1.2{closest}")
    return number


def duration(least: float, *, never: bool = False) -> Callable[[object], float]:
    def read(value: object) -> float:
        text = _word(value)
        if never and (text in _NEVER or value == math.inf):
            return math.inf
        seconds = parse_duration(_PERIODS.get(text, text))
        if seconds is None:
            raise refuse(value, "write a duration, such as 90s, 5h or 1h30m" + (", or never" if never else ""))
        if not least <= seconds <= _LONGEST:
            side, closest = ("short", least) if seconds < least else ("long", _LONGEST)
            raise refuse(value, f"that is too {side}, and the nearest valid value is {describe(closest)}")
        return seconds

    return read


def count(value: object) -> int:
    text = _word(value)
    digits = text.rstrip("abcdefghijklmnopqrstuvwxyz ")
    suffix = text[len(digits) :].strip()
    scale = _SCALES.get(suffix, math.nan) if suffix else 1
    number = _grouped_number(digits) * scale
    if not 1 <= number <= _MOST or abs(number - round(number)) > 1e-6:
        raise refuse(value, "write a whole number from 1 up, such as 2000000 or 2M")
    return round(number)


def dollars(value: object) -> int:
    """An amount in billionths of a dollar, which Redis can count as a whole number."""
    text = re.sub(r"^(usd|us\$|\$) ?| ?(usd|dollars?|\$)$", "", _word(value))
    number = _grouped_number(re.sub(r",(?=\d{3}(,\d{3})*\.\d+$)", "", text)) * NANO
    if not 1 <= number <= _MOST:
        raise refuse(value, "write an amount of dollars above 0 and up to a million, such as 50 or $12.50")
    return round(number)


def size(value: object) -> int:
    """A number of bytes. As in Redis, `1MB` is 1024 times 1024 of them."""
    found = _SIZE.fullmatch(" ".join(_word(value).split()))
    number = _grouped_number(found["number"]) * _BYTE_UNITS[found["unit"] or ""] if found else math.nan
    if number == 0:
        raise refuse(value, "the least is 10KB; to store no text, set history_ttl: 0")
    if not _FEWEST_BYTES <= number <= _MOST:
        raise refuse(value, "write a size from 10KB up, with its unit, such as 256MB or 1.5GB")
    return round(number)


def http_status(value: object) -> int:
    if not re.fullmatch(r"[2-5]\d\d", _word(value), re.ASCII):
        raise refuse(value, "write one HTTP status, such as 429, or leave it out to match any")
    return int(_word(value))


def switch(value: object) -> bool:
    if _word(value) not in _YES | _NO:
        raise refuse(value, "write true or false")
    return _word(value) in _YES


def is_off(value: object) -> bool:
    return _word(value) in _NO


def choice(*options: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        # YAML reads a bare `on` as true.
        text = "on" if _word(value) == "true" and "on" in options else fold(value)
        for option in options:
            if fold(option) == text:
                return option
        raise refuse(value, f"it must be one of {', '.join(options)}; did you mean {nearest(text, options)}?")

    return read


def name(value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not str(value).strip():
        raise refuse(value, "write one name")
    text = str(value).strip()
    if text[0] in "\u2018\u201c" or not text.isprintable():
        raise refuse(value, "write one name, in characters that print")
    return text


def names(value: object) -> frozenset[str]:
    """A list of names, or a text of them with commas between."""
    return frozenset(map(name, value.strip(", ").split(",") if isinstance(value, str) else listed(value)))


def phrase(value: object) -> str:
    """Any text, or a number such as a provider's error code."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise refuse(value, "write one text, in quotes")
    if str(value).strip()[0] in "\u2018\u201c":
        raise refuse(value, "write one text")
    return str(value)


def listed(value: object) -> list[object]:
    """The items of a list. Anything else but None stands for a list of one."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    return [] if value is None else [value]


def key_prefix(value: object) -> str:
    text = name(value).rstrip(":")
    if not re.fullmatch(r"[\w.:/-]{1,100}", text, re.ASCII):
        raise refuse(value, "use letters, digits and . : / _ -, such as context_relay")
    return text


def providers(value: object) -> frozenset[str] | None:
    """The provider names in a list or a text. None stands for all."""
    items = listed(value)
    if not all(isinstance(item, str | bool) for item in items):
        raise refuse(value, "write provider names, such as [openai, codex]")
    words = {word.rstrip("/") for item in items for word in re.findall(r"[^\s,;\[\]\"']+", _word(item))}
    if words & {"all", "*", "true"}:
        return None
    return frozenset(_PROVIDER_ALIASES.get(fold(word), word) for word in words - _NO)


def redis_url(value: object) -> str:
    """A Redis URL. The messages never quote it, because it may hold a password."""
    text = value.strip() if isinstance(value, str) else ""
    scheme, separator, rest = text.partition("://")
    if not separator or scheme.lower() not in _REDIS_SCHEMES:
        raise ValueError("it must start with redis://, rediss:// or unix://, as in redis://localhost:6379/0")
    try:
        parts = urlsplit(text)
        usable = bool(parts.path) if parts.scheme == "unix" else bool(parts.hostname) and parts.port != 0
    except ValueError:
        usable = False
    if not usable:
        raise ValueError("its host or port cannot be read; percent-encode any / ? # or @ in the password")
    return f"{scheme.lower()}://{rest}"
