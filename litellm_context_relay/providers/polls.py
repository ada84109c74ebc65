"""Providers that tell their quota only when asked. A new one is a reader and a row in `SOURCES`."""

import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import httpx

from litellm_context_relay.accounts.usage_poll import Fetch
from litellm_context_relay.core.numbers import number
from litellm_context_relay.core.records import Json, Quota, QuotaWindow
from litellm_context_relay.providers.fetch import fetch_json
from litellm_context_relay.providers.fields import DAY, HOUR, MINUTE, after, moment
from litellm_context_relay.wire.reader import fields_of
from litellm_context_relay.wire.values import objects

Reader = Callable[[Json, str, float], Iterator[QuotaWindow]]
"""From an endpoint's reply, the model and the time to the quota windows that bind that model."""

_ZAI_UNITS = {1: DAY, 3: HOUR, 5: MINUTE, 6: 7 * DAY}
_KIMI_UNITS = {"TIME_UNIT_SECOND": 1.0, "TIME_UNIT_MINUTE": MINUTE, "TIME_UNIT_HOUR": HOUR, "TIME_UNIT_DAY": DAY}
_KIMI_RATIOS = {"limit_5h": 5 * HOUR, "limit_7d": 7 * DAY, "limit_month_total": 30 * DAY}
_MINIMAX_UNLIMITED = 3


def _read_zai(body: Json, model: str, now: float) -> Iterator[QuotaWindow]:
    for row in objects(fields_of(body.get("data")).get("limits")):
        percent = number(row.get("percentage"))
        # The third type, TIME_LIMIT, counts calls of Z.ai's own tools.
        if row.get("type") in ("TOKENS_LIMIT", "CREDIT_LIMIT") and percent is not None:
            length = _length(row.get("number"), _ZAI_UNITS.get(int(number(row.get("unit")) or 0)))
            yield QuotaWindow(_name(length), percent / 100, moment(row.get("nextResetTime"), now), length)


def _read_kimi(body: Json, model: str, now: float) -> Iterator[QuotaWindow]:
    """A window can come as a ratio and as a count. The ratio may be stuck at 0, so the fuller one is taken."""
    windows = sorted([*_kimi_counts(body, now), *_kimi_ratios(body, now)], key=lambda window: window.used)
    yield from {window.name: window for window in windows}.values()


def _kimi_ratios(body: Json, now: float) -> Iterator[QuotaWindow]:
    for key, length in _KIMI_RATIOS.items():
        ratio = fields_of(fields_of(body.get("usages")).get(key))
        if (used := number(ratio.get("used_ratio"))) is not None:
            yield QuotaWindow(_name(length), used, moment(ratio.get("reset_time"), now), length)


def _kimi_counts(body: Json, now: float) -> Iterator[QuotaWindow]:
    for row in [{"detail": body.get("usage")}, *objects(body.get("limits"))]:
        detail, span = fields_of(row.get("detail")), fields_of(row.get("window"))
        length = _length(span.get("duration"), _KIMI_UNITS.get(str(span.get("timeUnit"))))
        if (used := _share(detail.get("limit"), detail.get("remaining"), detail.get("used"))) is not None:
            yield QuotaWindow(_name(length), used, moment(detail.get("resetTime"), now), length)


def _read_minimax(body: Json, model: str, now: float) -> Iterator[QuotaWindow]:
    if fields_of(body.get("base_resp")).get("status_code"):
        return
    general = next((row for row in objects(body.get("model_remains")) if row.get("model_name") == "general"), {})
    for name, time_left in (("interval", "remains_time"), ("weekly", "weekly_remains_time")):
        used = _share(100, general.get(f"current_{name}_remaining_percent"))
        if used is not None and general.get(f"current_{name}_status") != _MINIMAX_UNLIMITED:
            yield QuotaWindow(name, used, after(general.get(time_left), now, unit=0.001))


def _read_openrouter(body: Json, model: str, now: float) -> Iterator[QuotaWindow]:
    key = fields_of(body.get("data"))
    if model.endswith(":free"):  # it costs nothing, so the key's limit on spending does not bind it
        free = fields_of(key.get("free_model_daily_requests"))
        if (used := _share(free.get("limit"), free.get("remaining"), free.get("used"))) is not None:
            yield QuotaWindow("free requests", used, _next_start("daily", now), DAY)
    elif (used := _share(key.get("limit"), key.get("limit_remaining"))) is not None:
        yield QuotaWindow("key limit", used, _next_start(key.get("limit_reset"), now))


@dataclass(frozen=True, slots=True)
class UsageSource:
    """One provider's usage endpoint."""

    provider: str
    """LiteLLM's name for it."""
    hosts: tuple[str, ...]
    """By these it is also known under another prefix, such as `openai/`."""
    path: str
    read: Reader
    default_base: str | None = None
    """LiteLLM's, where that one has a quota to report."""
    metered: str = "(?!)"
    """A pattern for the bases that are paid by use, where a plan's quota does not bind."""


SOURCES = (
    UsageSource(
        "zai",
        ("api.z.ai", "open.bigmodel.cn"),
        "/api/monitor/usage/quota/limit",
        _read_zai,
        metered=r"(api\.z\.ai|open\.bigmodel\.cn)/api/paas/",
    ),
    UsageSource(
        "moonshot", ("api.kimi.com", "api.kimi.ai"), "/coding/v1/usages", _read_kimi, metered=r"api\.moonshot\."
    ),
    UsageSource(
        "minimax",
        ("api.minimax.io", "api.minimaxi.com", "api.minimax.cn"),
        "/v1/token_plan/remains",
        _read_minimax,
        default_base="https://api.minimax.io",
    ),
    UsageSource("openrouter", ("openrouter.ai",), "/api/v1/key", _read_openrouter, "https://openrouter.ai"),
)


def usage_poll(provider: str, model: str, api_base: str | None, api_key: str | None) -> Fetch | None:
    """A function that asks the account for its quota and gives None on any failure; None if there is none to ask."""
    # LiteLLM too falls back on this variable. Under another provider's prefix it would be that provider's key.
    own_prefix = any(source.provider == provider for source in SOURCES)
    key = api_key or (os.environ.get(f"{provider.upper()}_API_KEY") if own_prefix else None)
    if not key or (endpoint := usage_endpoint(provider, api_base)) is None:
        return None
    source, url = endpoint

    async def poll() -> Quota | None:
        body = await fetch_json(url, {"authorization": f"Bearer {key}", "accept": "application/json"})
        windows = tuple(source.read(fields_of(body), model, time.time()))
        return Quota(windows) if windows else None

    return poll


def usage_endpoint(provider: str, api_base: str | None) -> tuple[UsageSource, httpx.URL] | None:
    """An account's source and its address, which is always on the host that the account's requests go to."""
    source = next((source for source in SOURCES if source.provider == provider), None)
    if source and not api_base:
        api_base = os.environ.get(f"{provider.upper()}_API_BASE") or source.default_base
    try:
        base = httpx.URL(api_base or "")
    except httpx.InvalidURL:
        return None
    source = next((source for source in SOURCES if base.host in source.hosts), source)
    if source is None or not base.host or re.match(source.metered, f"{base.host}{base.path}/"):
        return None
    # A gateway may serve the provider under a path of its own, which stays in front.
    gateway, found, _ = f"{base.path}/".partition(f"/{source.path.split('/')[1]}/")
    return source, base.copy_with(path=(gateway if found else "") + source.path, query=None)


def _share(limit: object, remaining: object, used: object = None) -> float | None:
    """The used share of a limit, from what remains of it or else from what is used."""
    whole, spent = number(limit), number(used)
    left = 0.0 if isinstance(remaining, int | float) and remaining < 0 else number(remaining)
    if whole and left is not None:
        return max(0.0, whole - left) / whole
    return number(spent / whole) if whole and spent is not None else None


def _length(count: object, unit: float | None) -> float | None:
    return number((number(count) or 0) * (unit or 0)) or None


def _name(length: float | None) -> str:
    return f"{length / HOUR:g}h" if length else "plan"


def _next_start(period: object, now: float) -> float | None:
    """When OpenRouter's period starts again: at midnight UTC, with weeks from Monday."""
    today = datetime.fromtimestamp(now, UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    starts = {
        "daily": today + timedelta(days=1),
        "weekly": today + timedelta(days=7 - today.weekday()),
        "monthly": (today.replace(day=1) + timedelta(days=32)).replace(day=1),
    }
    return starts[str(period)].timestamp() if str(period) in starts else None
