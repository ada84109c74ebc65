"""How each kind of provider reports its quota, and says that it is spent."""

import math
from datetime import UTC, datetime

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.demo.simulator.accounts import SimulatedAccount
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.settings import QuotaDialect

WEEK = 7 * 86400
NOMINAL_LIMIT = 1_000_000


def dialect_of(account: SimulatedAccount, api: Api) -> QuotaDialect:
    return account.settings.dialect or ("subscription" if api == "messages" else "codex")


def quota_headers(account: SimulatedAccount, api: Api) -> dict[str, str]:
    if account.settings.headers is not None:
        return account.settings.headers
    match dialect_of(account, api):
        case "codex":
            return _codex_headers(account)
        case "subscription":
            return _subscription_headers(account)
        case "anthropic":
            refill = datetime.fromtimestamp(account.resets_at - account.seconds_left + 30, UTC)
            return _bucket(account, "anthropic-ratelimit-tokens-{}", refill.strftime("%Y-%m-%dT%H:%M:%SZ"))
        case "openai":
            return _bucket(account, "x-ratelimit-{}-tokens", "26.4s")
        case "daily":
            return _bucket(account, "x-ratelimit-{}-tokens-day", f"{account.seconds_left:.1f}")
        case "silent":
            return {}


def _windows(account: SimulatedAccount) -> list[tuple[float, float, int]]:
    """Share used, length and reset of the short window and, if there is one, the weekly."""
    settings = account.settings
    windows = [(settings.used, settings.period, math.ceil(account.resets_at))]
    if settings.weekly_used is not None:
        windows.append((settings.weekly_used, WEEK, math.ceil(account.resets_at + WEEK / 2)))
    return windows


def _percent(share: float) -> float:
    return min(100.0, round(share * 100, 2))


def _codex_headers(account: SimulatedAccount) -> dict[str, str]:
    headers = {"x-codex-credits-has-credits": str(account.settings.credits), "x-codex-credits-unlimited": "False"}
    for name, (used, length, reset) in zip(("primary", "secondary"), _windows(account), strict=False):
        headers[f"x-codex-{name}-used-percent"] = f"{_percent(used):g}"
        headers[f"x-codex-{name}-window-minutes"] = str(math.ceil(length / 60))
        headers[f"x-codex-{name}-reset-at"] = str(reset)
    return headers


def _subscription_headers(account: SimulatedAccount) -> dict[str, str]:
    fields = {
        "status": "rejected" if account.spent else "allowed",
        "overage-status": "allowed" if account.settings.credits else "rejected",
    }
    for name, (used, _, reset) in zip(("5h", "7d"), _windows(account), strict=False):
        fields[f"{name}-utilization"] = f"{round(used, 4):g}"
        fields[f"{name}-reset"] = str(reset)
        fields[f"{name}-status"] = "rejected" if used >= 1 else "allowed_warning" if used >= 0.8 else "allowed"
    return {f"anthropic-ratelimit-unified-{name}": value for name, value in fields.items()}


def _bucket(account: SimulatedAccount, pattern: str, reset: str) -> dict[str, str]:
    limit = account.settings.quota or NOMINAL_LIMIT
    remaining = max(0, round(limit * (1 - account.settings.used)))
    values = {"limit": str(limit), "remaining": str(remaining), "reset": reset}
    return {pattern.format(name): value for name, value in values.items()}


def codex_event(account: SimulatedAccount) -> Json:
    """The stream event in which the ChatGPT back end reports its quota."""
    limits = {
        name: {"used_percent": _percent(used), "window_minutes": math.ceil(length / 60), "reset_at": reset}
        for name, (used, length, reset) in zip(("primary", "secondary"), _windows(account), strict=False)
    }
    credits = {"has_credits": account.settings.credits, "unlimited": False}
    return {"type": "codex.rate_limits", "plan_type": "plus", "rate_limits": limits, "credits": credits}


def codex_usage(account: SimulatedAccount) -> Json:
    """The body of the ChatGPT back end's usage page."""
    limits: Json = {"limit_reached": account.spent, "secondary_window": None}
    for name, (used, length, reset) in zip(("primary_window", "secondary_window"), _windows(account), strict=False):
        limits[name] = {"used_percent": _percent(used), "limit_window_seconds": int(length), "reset_at": reset}
    credits = {"has_credits": account.settings.credits, "unlimited": False}
    return {"plan_type": "plus", "rate_limit": limits, "credits": credits}


def spent(account: SimulatedAccount, api: Api) -> ProviderError:
    """The error for a call to an account whose quota is used up."""
    headers = quota_headers(account, api)
    reset = max(reset for used, _, reset in _windows(account) if used >= 1)
    left = math.ceil(account.seconds_left) + reset - math.ceil(account.resets_at)
    match dialect_of(account, api):
        case "codex":
            fields: Json = {"plan_type": "plus", "resets_at": reset, "resets_in_seconds": left}
            return ProviderError(
                429, "The usage limit has been reached", "usage_limit_reached", headers=headers, **fields
            )
        case "subscription":
            message = "This request would exceed your account's rate limit. Please try again later."
            return ProviderError(429, message, "rate_limit_error", headers=headers | {"retry-after": str(left)})
        case "anthropic":
            return ProviderError(400, "Your credit balance is too low to access the Anthropic API.")
        case "daily":
            message = "Tokens per day limit exceeded - too many tokens processed."
            flat = {"message": message, "type": "too_many_tokens_error", "code": "token_quota_exceeded"}
            return ProviderError(429, message, headers=headers, body=flat)
        case "openai" | "silent":
            return ProviderError(429, "You exceeded your current quota.", "insufficient_quota", "insufficient_quota")
