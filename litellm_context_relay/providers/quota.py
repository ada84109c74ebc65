"""Reads quota headers. A format is known by its header names, since any can arrive from an `openai/` deployment."""

import re
from urllib.parse import parse_qsl

from litellm_context_relay.core.durations import parse_duration
from litellm_context_relay.core.numbers import number
from litellm_context_relay.core.records import Quota, QuotaWindow
from litellm_context_relay.providers.chatgpt.quota import read_codex_headers
from litellm_context_relay.providers.fields import DAY, HOUR, MINUTE, Headers, is_true, moment, plain_headers

UNIFIED = "anthropic-ratelimit-unified-"

# Limit-and-remaining formats: the pattern of the `remaining` header, and the template of its siblings.
_COUNTERS = (
    # OpenAI, Azure, Groq, Cerebras, Mistral; with no bucket name, OpenRouter
    (re.compile(r"x-ratelimit-remaining((?:-[a-z0-9]{1,16}){0,4})"), "x-ratelimit-{field}{bucket}"),
    # Anthropic API keys
    (
        re.compile(r"anthropic-ratelimit(-(?:requests|tokens|input-tokens|output-tokens))-remaining"),
        "anthropic-ratelimit{bucket}-{field}",
    ),
)
_PERIODS = {"second": 1.0, "minute": MINUTE, "hour": HOUR, "day": DAY, "week": 7 * DAY, "month": 30 * DAY}
_NAMED_PERIOD = re.compile(rf"(?:-(\d+))?-({'|'.join(_PERIODS)})$")
# Buckets whose length only the provider's documentation gives.
_LENGTHS = {("groq", "-requests"): DAY}
# `7d_oi` and the like are left out: they cover one model family, which may not be this account's.
_UNIFIED_WINDOW = re.compile(UNIFIED + r"(\d{1,3}[mhd])-(?:utilization|status)")
# A paid plan has one of the first two, and a free plan only the last.
_COPILOT_QUOTAS = ("premium_models", "premium_interactions", "chat")


def read_quota(headers: Headers, provider: str, now: float, model: str = "") -> Quota | None:
    """All the quota windows that a reply's headers report for `model`; None if they report none."""
    plain = plain_headers(headers)
    readings = (
        _read_counters(plain, provider, now),
        read_codex_headers(plain, model, now),
        _read_unified(plain, now),
        _read_copilot(plain, now),
    )
    found = [quota for quota in readings if quota]
    if not found:
        return None
    return Quota(tuple(window for quota in found for window in quota.windows), any(quota.credits for quota in found))


def _read_counters(headers: Headers, provider: str, now: float) -> Quota | None:
    """Headers that give a limit and what remains of it."""
    windows = [
        window
        for name in headers
        if "-remaining" in name
        for pattern, template in _COUNTERS
        if (match := pattern.fullmatch(name)) and (window := _counter(headers, template, match[1], provider, now))
    ]
    return Quota(tuple(windows)) if windows else None


def _counter(headers: Headers, template: str, bucket: str, provider: str, now: float) -> QuotaWindow | None:
    def field(name: str) -> str | None:
        return headers.get(template.format(field=name, bucket=bucket))

    limit, remaining = number(field("limit")), number(field("remaining"))
    if not limit or remaining is None:
        return None
    length = number(field("renewalperiod")) or _LENGTHS.get((provider, bucket))
    if period := _NAMED_PERIOD.search(bucket):
        length = int(period[1] or 1) * _PERIODS[period[2]] or None
    resets_at = moment(field("reset"), now)
    if resets_at is None and length is None:
        length = MINUTE  # a bucket that says nothing of its period is a minute's
    return QuotaWindow(bucket.lstrip("-") or "requests", max(0.0, limit - remaining) / limit, resets_at, length)


def _read_unified(headers: Headers, now: float) -> Quota | None:
    """The `anthropic-ratelimit-unified-*` headers of a subscription."""

    def rejected(prefix: str) -> bool:
        return headers.get(f"{prefix}status", "").lower() == "rejected"

    windows = []
    for span in dict.fromkeys(match[1] for name in headers if (match := _UNIFIED_WINDOW.fullmatch(name))):
        prefix = f"{UNIFIED}{span}-"
        used = number(headers.get(f"{prefix}utilization"))
        if rejected(prefix):
            used = max(used or 0.0, 1.0)
        if used is not None:
            windows.append(
                QuotaWindow(span, used, moment(headers.get(f"{prefix}reset"), now), parse_duration(span) or None)
            )
    if rejected(UNIFIED) and all(window.used < 1 for window in windows):
        windows.append(QuotaWindow("subscription", 1.0, moment(headers.get(f"{UNIFIED}reset"), now)))
    credits = headers.get(f"{UNIFIED}overage-status", "").lower().startswith("allowed")
    return Quota(tuple(windows), credits) if windows else None


def _read_copilot(headers: Headers, now: float) -> Quota | None:
    """Copilot's headers: query strings with the entitlement (-1 if unlimited) and the percentage that remains."""

    def fields(header: str) -> dict[str, str]:
        return dict(parse_qsl(headers[header])) if header in headers else {}

    def window(name: str, values: dict[str, str]) -> list[QuotaWindow]:
        left = number(values.get("rem"))
        if left is None or values.get("ent") == "-1":
            return []
        return [QuotaWindow(name, max(0.0, 100 - left) / 100, moment(values.get("rst"), now))]

    # These limits give an entitlement of 0, and no overage lifts them.
    limits = [each for name in ("session", "weekly") for each in window(name, fields(f"x-usage-ratelimit-{name}"))]
    for name in _COPILOT_QUOTAS:
        snapshot = fields(f"x-quota-snapshot-{name}")
        if number(snapshot.get("ent")) and (plan := window(name, snapshot)):
            return Quota((*plan, *limits), is_true(snapshot.get("ovPerm")) and all(each.used < 1 for each in limits))
    return Quota(tuple(limits)) if limits else None
