"""Reads from an error when the account will serve again."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from litellm_context_relay.core.records import QuotaWindow
from litellm_context_relay.providers.error_reply import ErrorReply
from litellm_context_relay.providers.fields import after, moment
from litellm_context_relay.providers.quota import UNIFIED, read_quota

_IN_WORDS = re.compile(r"(?:try again|retry) (?:in|after) ((?:[\d.]{1,20} ?(?:ms|[smhd][a-z]{0,6})(?![a-z]) ?){1,4})")
_REGAIN = re.compile(r"regain access on (\d{4}-\d\d-\d\d)(?: at (\d\d:\d\d))?")


def stated_retry(reply: ErrorReply, now: float) -> float | None:
    """The time that the body or a retry header gives, the most exact first."""
    fields, headers, text = reply.fields, reply.headers, "\n".join(reply.messages)
    regain, in_words = _REGAIN.search(text), _IN_WORDS.search(text)
    candidates = (
        after(fields.get("resets_in_seconds"), now),
        moment(fields.get("resets_at"), now),
        moment(f"{regain[1]}T{regain[2] or '00:00'}Z", now) if regain else None,
        after(headers.get("retry-after-ms"), now, unit=0.001),
        after(headers.get("x-ms-retry-after-ms"), now, unit=0.001),
        moment(headers.get("retry-after"), now),
        after(headers.get("x-rate-limit-reset-tokens"), now),
        after(fields.get("retryDelay"), now),
        after(in_words[1], now) if in_words else None,
    )
    return next((time for time in candidates if time is not None and time > now), None)


def full_windows(reply: ErrorReply, provider: str, now: float) -> list[QuotaWindow]:
    """The quota windows that the error's headers show as used up."""
    quota = read_quota(reply.headers, provider, now)
    full = [window for window in (quota.windows if quota else ()) if window.used >= 1]
    # A model family's window says nothing on a success, but on a refusal it is this account's model that is out.
    for name, value in reply.headers.items():
        if name.startswith(UNIFIED) and "_" in name and name.endswith("-status") and value.lower() == "rejected":
            full.append(
                QuotaWindow("model", 1.0, moment(reply.headers.get(name.removesuffix("status") + "reset"), now))
            )
    return [window for window in full if window.resets_at is None or window.resets_at > now]


def next_pacific_midnight(now: float) -> float:
    """When Gemini's daily quotas start again."""
    try:
        zone: tzinfo = ZoneInfo("America/Los_Angeles")
    except ZoneInfoNotFoundError:  # slim images and Windows have no zone files
        zone = timezone(timedelta(hours=-8))
    tomorrow = datetime.fromtimestamp(now, zone) + timedelta(days=1)
    return tomorrow.replace(hour=0, minute=0, second=0, microsecond=0).timestamp()


def next_month(now: float) -> float:
    """When Anthropic's spend limits start again."""
    today = datetime.fromtimestamp(now, UTC)
    return datetime(today.year + today.month // 12, today.month % 12 + 1, 1, tzinfo=UTC).timestamp()
