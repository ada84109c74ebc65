"""Codex quota, which arrives three ways: in headers, in a stream event, and from the usage endpoint.

A login has one general bucket. A few models draw on a bucket of their own, and then only that one counts for them.
"""

import re
import time
from collections.abc import Mapping
from dataclasses import replace

import httpx

from litellm_context_relay.core.numbers import number
from litellm_context_relay.core.records import Quota, QuotaWindow
from litellm_context_relay.providers.fetch import fetch_json
from litellm_context_relay.providers.fields import MINUTE, Headers, after, is_true, moment
from litellm_context_relay.wire.reader import fields_of
from litellm_context_relay.wire.values import objects

_GENERAL = "codex"
_SLOTS = ("primary", "secondary")
_BUCKET_HEADER = re.compile(r"x-(codex-.+)-(?:primary|secondary)-used-percent")
_WINDOW_FIELDS = ("used_percent", "window_minutes", "reset_at", "reset_after_seconds")


def read_codex_headers(headers: Headers, model: str, now: float) -> Quota | None:
    """The quota in `x-codex-*` headers, whose names are in lower case."""

    def group(prefix: str, *names: str) -> dict[str, object]:
        return {name: headers.get(f"x-{prefix}-{name.replace('_', '-')}") for name in names}

    buckets = (match[1] for name in headers if (match := _BUCKET_HEADER.fullmatch(name)))
    own = next((each for each in buckets if _is_for(model, each, headers.get(f"x-{each}-limit-name"))), None)
    if own is None and not any(f"x-codex-{slot}-used-percent" in headers for slot in _SLOTS):
        return None
    slots = {slot: group(f"{own or _GENERAL}-{slot}", *_WINDOW_FIELDS) for slot in _SLOTS}
    credits = group("codex-credits", "has_credits", "unlimited", "balance")
    return _quota(_windows(slots, now, own=own is not None), credits)


def read_codex_event(event: object, now: float, model: str = "") -> Quota | None:
    """The quota in a `codex.rate_limits` stream event; None for any other event, or for another model's bucket."""
    fields = fields_of(event)
    if fields.get("type") != "codex.rate_limits":
        return None
    limits = fields_of(fields.get("rate_limits"))
    given = (part.get(key) for part in (fields, limits) for key in ("limit_id", "limit_name", "metered_limit_name"))
    names = [name for name in given if name and str(name).strip().lower() != _GENERAL]
    if names and not _is_for(model, *names):
        return None
    slots = {slot: limits.get(slot) for slot in _SLOTS}
    return _quota(_windows(slots, now, own=bool(names)), fields.get("credits") or limits.get("credits"))


def latest_quota(event: object, from_headers: Quota | None, model: str, now: float) -> Quota | None:
    """A reply's quota. A stream's event is newer than its headers, but may be about the general bucket only."""
    from_event = read_codex_event(event, now, model)
    if from_event is None or (from_headers and _is_own(from_headers) and not _is_own(from_event)):
        return from_headers
    return from_event


async def read_usage(api_base: str, headers: Mapping[str, str], model: str = "") -> Quota | None:
    """The login's quota for `model`, or None on any failure. Only the host of `api_base` is asked."""
    try:
        base = httpx.URL(api_base)
        url = base.copy_with(path=base.path.rstrip("/").removesuffix("/codex") + "/wham/usage")
    except httpx.InvalidURL:
        return None
    return read_codex_usage(await fetch_json(url, headers), time.time(), model)


def read_codex_usage(body: object, now: float, model: str = "") -> Quota | None:
    """The quota in a reply of the usage endpoint."""
    fields = fields_of(body)
    buckets = objects(fields.get("additional_rate_limits"))
    own = next((row for row in buckets if _is_for(model, row.get("limit_name"), row.get("metered_feature"))), None)
    limits = fields_of((own or fields).get("rate_limit"))
    windows = _windows({slot: limits.get(f"{slot}_window") for slot in _SLOTS}, now, own=own is not None)
    if windows and is_true(limits.get("limit_reached")):
        # Percentages are rounded, so the window that was reached may read 99.
        fullest = max(windows, key=lambda window: window.used)
        windows[windows.index(fullest)] = replace(fullest, used=max(fullest.used, 1.0))
    return _quota(windows, fields.get("credits"))


def _is_for(model: str, *bucket_names: object) -> bool:
    """Whether a bucket is named after the model, in full or by its ending, as in `codex_spark`."""
    model = "-" + _dashed(model.rpartition("/")[2])
    return any(model.endswith("-" + _dashed(name)) for name in bucket_names if name and name != _GENERAL)


def _dashed(name: object) -> str:
    return re.sub(r"[\s_]", "-", str(name).strip().lower())


def _is_own(quota: Quota) -> bool:
    return any(window.name.startswith("model ") for window in quota.windows)


def _windows(slots: Mapping[str, object], now: float, *, own: bool) -> list[QuotaWindow]:
    windows = (_window(f"model {slot}" if own else slot, raw, now) for slot, raw in slots.items())
    return [window for window in windows if window]


def _window(name: str, raw: object, now: float) -> QuotaWindow | None:
    fields = fields_of(raw)
    percent = number(fields.get("used_percent"))
    length = number(fields.get("limit_window_seconds")) or number((number(fields.get("window_minutes")) or 0) * MINUTE)
    # Time left comes first, because it does not depend on our clock agreeing with theirs.
    resets_at = after(fields.get("reset_after_seconds"), now) or moment(fields.get("reset_at"), now)
    if percent is None or not (percent or length or resets_at):
        return None
    return QuotaWindow(name, percent / 100, resets_at, length or None)


def _quota(windows: list[QuotaWindow], raw_credits: object) -> Quota | None:
    fields = fields_of(raw_credits)
    funded = is_true(fields.get("has_credits")) and number(fields.get("balance")) != 0
    return Quota(tuple(windows), funded or is_true(fields.get("unlimited"))) if windows else None
