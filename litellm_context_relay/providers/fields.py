"""Reads single values from a provider's reply. One that is missing, negative or absurd is None, for unknown."""

from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from litellm_context_relay.core.durations import parse_duration
from litellm_context_relay.core.numbers import number

Headers = Mapping[str, str]

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0
_FURTHEST = 400 * DAY
_FORWARDED = "llm_provider-"


def plain_headers(headers: object) -> dict[str, str]:
    """The provider's headers under lower-case names, without LiteLLM's prefix."""
    if not isinstance(headers, Mapping):
        return {}
    plain, forwarded = {}, {}
    for key, value in headers.items():
        name = str(key).lower()
        if name.startswith(_FORWARDED):
            forwarded[name.removeprefix(_FORWARDED)] = str(value).strip()
        else:
            plain[name] = str(value).strip()
    if not forwarded:
        return plain
    # Beside forwarded headers, a bare x-ratelimit-* is LiteLLM's own arithmetic for the whole group.
    return {name: value for name, value in plain.items() if not name.startswith("x-ratelimit-")} | forwarded


def is_true(value: object) -> bool:
    return value is True or (isinstance(value, str) and value.lower() in ("true", "1"))


def after(value: object, now: float, unit: float = 1.0) -> float | None:
    """The time that is `value` from now. A wait of 0 is what providers send when they do not know."""
    seconds = parse_duration(value)
    return now + seconds * unit if seconds and seconds * unit <= _FURTHEST else None


def moment(value: object, now: float) -> float | None:
    """A reset in any format: a duration, epoch seconds or milliseconds, RFC 3339, or an HTTP date."""
    stamp = number(value)
    if stamp is not None and stamp > _FURTHEST:
        stamp = stamp / 1000 if stamp > 1e11 else stamp
    elif parse_duration(value) is not None:
        return after(value, now)
    else:
        stamp = _date(value) if isinstance(value, str) and len(value) < 64 else None
    return stamp if stamp is not None and abs(stamp - now) <= _FURTHEST else None


def _date(text: str) -> float | None:
    for parse in (datetime.fromisoformat, parsedate_to_datetime):
        try:
            date = parse(text.upper())
            return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            continue
    return None
