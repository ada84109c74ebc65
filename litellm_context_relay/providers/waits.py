"""Reads from an error when the account will serve again."""

import re

from litellm_context_relay.core.records import QuotaWindow
from litellm_context_relay.providers.fields import after, moment
from litellm_context_relay.providers.parsed_error import ParsedError
from litellm_context_relay.providers.quota import UNIFIED, read_quota

_IN_WORDS = re.compile(
    r"(?:try again|retry|resets?) (?:in|after) ((?:[\d.]{1,20} ?(?:ms|[smhd][a-z]{0,6})(?![a-z]) ?){1,4})"
)
# The escaped characters open such a date in Chinese.
_DATE = re.compile(
    r"(?:regain access on|resets? (?:at|on)|\u5c06\u5728) ?(?P<day>\d{4}-\d\d-\d\d)"
    r"(?:(?: at |[ t])(?P<time>\d\d:\d\d(?::\d\d)?)(?:\.\d+)? ?(?P<zone>z\b|utc(?![+-])|[+-]\d\d:?\d\d)?)?"
)
# Z.ai names no zone, and means Beijing's.
_BEIJING_CODES = frozenset(map(str, (1308, 1310, *range(1316, 1322))))


def stated_retry(reply: ParsedError, now: float) -> float | None:
    """The time that the body or a retry header gives, the most exact first."""
    fields, headers, in_words = reply.fields, reply.headers, next(reply.find(_IN_WORDS), None)
    candidates = (
        after(fields.get("resets_in_seconds"), now),
        moment(fields.get("resets_at"), now),
        _stated_date(reply, now),
        after(headers.get("retry-after-ms"), now, unit=0.001),
        after(headers.get("x-ms-retry-after-ms"), now, unit=0.001),
        moment(headers.get("retry-after"), now),
        after(headers.get("x-rate-limit-reset-tokens"), now),
        after(fields.get("retryDelay"), now),
        after(in_words[1], now) if in_words else None,
    )
    return next((time for time in candidates if time is not None and time > now), None)


def _stated_date(reply: ParsedError, now: float) -> float | None:
    """A reset that a message gives as a date. A time of day in an unknown zone says too little."""
    if (date := next(reply.find(_DATE), None)) is None:
        return None
    zone = "z" if date["zone"] == "utc" or not date["time"] else date["zone"]
    if zone is None and reply.codes & _BEIJING_CODES:
        zone = "+08:00"
    return moment(f"{date['day']}T{date['time'] or '00:00'}{zone}", now) if zone else None


def full_windows(reply: ParsedError, provider: str, now: float) -> list[QuotaWindow]:
    """The quota windows that the error's headers show as used up."""
    quota = read_quota(reply.headers, provider, now)
    full = [window for window in (quota.windows if quota else ()) if window.used >= 1]
    # A model family's window says nothing on a success, but on a refusal it is this account's model that is out.
    for name, value in reply.headers.items():
        if name.startswith(UNIFIED) and "_" in name and name.endswith("-status") and value.lower() == "rejected":
            reset = reply.headers.get(name.removesuffix("status") + "reset")
            full.append(QuotaWindow("model", 1.0, moment(reset, now)))
    return [window for window in full if window.resets_at is None or window.resets_at > now]
