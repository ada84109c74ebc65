"""Codex quota, which arrives three ways: in headers, in a stream event, and from the usage endpoint."""

from dataclasses import replace

from litellm_context_relay.core.records import Quota, QuotaWindow
from litellm_context_relay.providers.fields import MINUTE, Headers, after, fields_of, is_true, moment, number

_SLOTS = ("primary", "secondary")


def read_codex_headers(headers: Headers, provider: str, now: float) -> Quota | None:
    # Exact names only: other models' x-codex-<name>-primary-* arrive beside these.
    def group(prefix: str, *names: str) -> dict[str, object]:
        return {name: headers.get(f"x-codex-{prefix}-{name.replace('_', '-')}") for name in names}

    names = ("used_percent", "window_minutes", "reset_at", "reset_after_seconds")
    windows = [_window(slot, group(slot, *names), now) for slot in _SLOTS if f"x-codex-{slot}-used-percent" in headers]
    return _quota(windows, group("credits", "has_credits", "unlimited", "balance")) if windows else None


def read_codex_event(event: object, now: float) -> Quota | None:
    """The quota in a `codex.rate_limits` stream event; None for any other event, or for another model's bucket."""
    fields = fields_of(event)
    if fields.get("type") != "codex.rate_limits":
        return None
    limits = fields_of(fields.get("rate_limits"))
    buckets = [part.get(key) for part in (fields, limits) for key in ("limit_id", "limit_name", "metered_limit_name")]
    if any(bucket and str(bucket).strip().lower() != "codex" for bucket in buckets):
        return None
    windows = [_window(slot, limits.get(slot), now) for slot in _SLOTS]
    return _quota(windows, fields.get("credits") or limits.get("credits"))


def read_codex_usage(body: object, now: float) -> Quota | None:
    """The quota in a reply of the usage endpoint."""
    fields = fields_of(body)
    limits = fields_of(fields.get("rate_limit"))
    windows = [window for slot in _SLOTS if (window := _window(slot, limits.get(f"{slot}_window"), now))]
    if windows and is_true(limits.get("limit_reached")):
        # Percentages are rounded, so the window that was reached may read 99.
        fullest = max(windows, key=lambda window: window.used)
        windows[windows.index(fullest)] = replace(fullest, used=max(fullest.used, 1.0))
    return _quota([*windows], fields.get("credits"))


def _window(name: str, raw: object, now: float) -> QuotaWindow | None:
    fields = fields_of(raw)
    percent = number(fields.get("used_percent"))
    length = number(fields.get("limit_window_seconds")) or number((number(fields.get("window_minutes")) or 0) * MINUTE)
    # Time left comes first, because it does not depend on our clock agreeing with theirs.
    resets_at = after(fields.get("reset_after_seconds"), now) or moment(fields.get("reset_at"), now)
    if percent is None or not (percent or length or resets_at):
        return None
    return QuotaWindow(name, percent / 100, resets_at, length or None)


def _quota(windows: list[QuotaWindow | None], raw_credits: object) -> Quota | None:
    fields = fields_of(raw_credits)
    funded = is_true(fields.get("has_credits")) and number(fields.get("balance")) != 0
    present = tuple(window for window in windows if window)
    return Quota(present, funded or is_true(fields.get("unlimited"))) if present else None
