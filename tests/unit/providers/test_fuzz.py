"""No reply, however odd, may raise into a request or give an absurd reading."""

import json
import math
import random

import pytest

from litellm_context_relay.core.durations import parse_duration
from litellm_context_relay.core.records import Fault
from litellm_context_relay.providers.chatgpt.quota import read_codex_event, read_codex_usage
from litellm_context_relay.providers.failures import classify
from litellm_context_relay.providers.polls import SOURCES
from litellm_context_relay.providers.quota import read_quota
from litellm_context_relay.wire.reader import fields_of
from tests.support.provider_errors import CASES, NOW
from tests.unit.providers.test_polls import READINGS

ODD = [
    *(None, True, 0, -1, 1e308, 10**400, math.nan, math.inf, [], {}, [[[]]], b"\xff{", "", " ", "\ud800", "\0"),
    *("nan", "-1", "1e999", "1e308", "9" * 5000, "9" * 30 + "h", "1..2s", "\u0663", "\u00b2", "0001-01-01T00:00+23:59"),
    *("Thu, 99 Dec 99999 12:00:30 GMT", "[" * 5000, "{" * 500, "b'\\x", "{[1]: 2}", "'" * 3000, "Error code: 999 - "),
    *("regain access on 2026-99-99", "try again in ...s", "{1: 2}", "[" + "-" * 9000 + "1]", {"message": {1: 2}}),
]
HEADERS = [
    *{name for case in CASES for name in case.headers},
    *("x-ratelimit-remaining-0-minute", "x-ratelimit-limit-0-minute", "anthropic-ratelimit-unified-0h-utilization"),
]
WINDOW = dict.fromkeys(("used_percent", "window_minutes", "limit_window_seconds", "reset_at", "reset_after_seconds"), 9)
USAGE = {
    "type": "codex.rate_limits",
    "rate_limits": {"primary": WINDOW},
    "rate_limit": {"limit_reached": True, "primary_window": WINDOW},
    "credits": {"has_credits": True, "balance": "1"},
}


def damaged(value, rng):
    if rng.random() < 0.15:
        return rng.choice(ODD)
    if isinstance(value, dict):
        return {key: damaged(item, rng) for key, item in value.items() if rng.random() < 0.9}
    if isinstance(value, list):
        return [damaged(item, rng) for item in value]
    if isinstance(value, str) and rng.random() < 0.4:
        cut = rng.randint(0, len(value))
        return value[:cut] + rng.choice([odd for odd in ODD if isinstance(odd, str)]) + value[cut + rng.randint(0, 9) :]
    return value


def odd_headers(rng):
    return {name: rng.choice([*ODD, *["5"] * 20]) for name in rng.sample(sorted(HEADERS), 12)}


@pytest.mark.parametrize("seed", range(4))
def test_any_error_gives_a_sound_failure(seed):
    rng = random.Random(seed)
    for _ in range(600):
        case = rng.choice(CASES)
        body = rng.choice([case.body, f"litellm.APIError: XException - {json.dumps(case.body)}", repr(case.body)])
        status = rng.choice([case.status, case.status, None, 200, 0, 999])
        failure = classify(status, damaged(body, rng), rng.choice([odd_headers(rng), None]), case.provider, NOW)
        assert failure.retry_at is None or NOW < failure.retry_at < NOW + 401 * 86400
        assert all(count is None or count > 0 for count in (failure.size, failure.max_output))
        assert failure.limit != 0 or failure.fault in (Fault.PICTURES, Fault.FILES)
        assert failure.message.isprintable() and len(failure.message) <= 300


@pytest.mark.parametrize("seed", range(4))
def test_any_reading_is_finite(seed):
    rng = random.Random(seed)
    for _ in range(600):
        body = damaged(USAGE, rng)
        quotas = read_quota(odd_headers(rng), "groq", NOW), read_codex_event(body, NOW), read_codex_usage(body, NOW)
        for window in (window for quota in quotas if quota for window in quota.windows):
            assert 0 <= window.used < math.inf
            assert window.length is None or 0 < window.length < math.inf
            assert window.resets_at is None or abs(window.resets_at - NOW) < 401 * 86400


def test_any_duration_is_finite_or_unknown():
    rng = random.Random(0)
    for _ in range(2000):
        seconds = parse_duration(damaged(rng.choice(["1h2m3.5s", "90", "2 hours"]), rng))
        assert seconds is None or 0 <= seconds < math.inf


@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.provider)
def test_any_answer_to_a_poll_gives_finite_windows(source):
    rng = random.Random(0)
    bodies = [body for model, (body, _) in READINGS.items() if model.startswith(source.provider)]
    for _ in range(500):
        for window in source.read(fields_of(damaged(rng.choice(bodies), rng)), rng.choice(["m", "m:free"]), NOW):
            assert 0 <= window.used < math.inf and (window.length is None or 0 < window.length < math.inf)
            assert window.resets_at is None or abs(window.resets_at - NOW) < 401 * 86400
