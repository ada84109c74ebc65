import pytest
from pydantic import BaseModel

from litellm_context_relay.core.records import Quota, QuotaWindow
from litellm_context_relay.providers.chatgpt.quota import latest_quota, read_codex_event, read_codex_usage
from litellm_context_relay.providers.quota import read_quota
from tests.support.provider_errors import FREE_DAY, HOUR, NOW, UNIFIED, counters

DAY = 24 * HOUR
TOMORROW = "2026-12-11T12%3A00%3A00Z"
SPARK = "chatgpt/gpt-5.3-codex-spark"


def prefixed(prefix, **fields):
    return {prefix + name.replace("_", "-"): str(value) for name, value in fields.items()}


def codex(**fields):
    return prefixed("x-codex-", **fields)


def subscription(span="5h-", **fields):
    return prefixed(UNIFIED + span, **fields)


def copilot(**snapshots):
    return {f"x-quota-snapshot-{name}": value for name, value in snapshots.items()}


def one(name, used, wait, length=None):
    return Quota((QuotaWindow(name, used, wait and NOW + wait, length),))


# fmt: off
READINGS = {
    "openai:duration": (counters("tokens", 1000, 250, "1m26.5s"), one("tokens", 0.75, 86.5)),
    "openai:project": (counters("project-tokens", 10, 5, "250ms"), one("project-tokens", 0.5, 0.25)),
    "openai:more left than the limit": (counters("tokens", 10, 11, "1s"), one("tokens", 0, 1)),
    "azure:renewal": (counters("tokens", 10, 1) | {"x-ratelimit-renewalperiod-tokens": "10"},
                      one("tokens", 0.9, None, 10)),
    "azure:no reset": (counters("tokens", 10, 0), one("tokens", 1, None, 60)),
    "azure:remaining only": (counters("tokens", None, 5), None),
    "azure:minus one": (counters("tokens", -1, -1, 0), None),
    "azure:zero limit": (counters("tokens", 0, 0, 0), None),
    "groq:requests": (counters("requests", 100, 10, "2m59.5s"), one("requests", 0.9, 179.5, DAY)),
    "cerebras:day": (counters("tokens-day", 100, 10, 33011.5), one("tokens-day", 0.9, 33011.5, DAY)),
    "mistral:five minutes": (counters("tokens-5-minute", 100, 10), one("tokens-5-minute", 0.9, None, 300)),
    "mistral:month": (counters("tokens-month", 100, 10), one("tokens-month", 0.9, None, 30 * DAY)),
    "openrouter:milliseconds": (FREE_DAY, one("requests", 1, HOUR)),
    "anthropic:key": (prefixed("anthropic-ratelimit-input-tokens-", limit=10, remaining=2,
                               reset="2026-12-10T12:00:09Z"), one("input-tokens", 0.8, 9)),
    "anthropic:one is all": (subscription(utilization=1, reset=NOW + 9), one("5h", 1, 9, 5 * HOUR)),
    "anthropic:over": (subscription("7d-", utilization=1.01, status="rejected"), one("7d", 1.01, None, 7 * DAY)),
    "anthropic:rejected": (subscription(utilization=0.98, status="rejected"), one("5h", 1, None, 5 * HOUR)),
    "anthropic:overall": (subscription("", status="rejected", reset=NOW + 99), one("subscription", 1, 99)),
    "anthropic:another family": ({f"{UNIFIED}7d_oi-status": "rejected"}, None),
    "anthropic:not a number": (subscription(utilization="nan"), None),
    "chatgpt:one is a percent": (codex(primary_used_percent=1, primary_window_minutes=300, primary_reset_at=""),
                                 one("primary", 0.01, None, 5 * HOUR)),
    "chatgpt:epoch": (codex(secondary_used_percent=50, secondary_reset_at=NOW + DAY), one("secondary", 0.5, DAY)),
    "chatgpt:absent": (codex(primary_used_percent=0, primary_window_minutes=0, primary_reset_after_seconds=0), None),
    "chatgpt:another model": (codex(spark_primary_used_percent=99, spark_primary_window_minutes=300), None),
    "github_copilot:paid": (copilot(chat="ent=-1&rem=100", premium_interactions=f"ent=300&rem=25&rst={TOMORROW}"),
                            one("premium_interactions", 0.75, DAY)),
    "github_copilot:free": (copilot(premium_models="ent=0&rem=0", chat="ent=50&rem=10"), one("chat", 0.9, None)),
    "github_copilot:unlimited": (copilot(premium_models="ent=-1&rem=100"), None),
    "github_copilot:session": ({"x-usage-ratelimit-session": f"ent=0&rem=2&rst={TOMORROW}"}, one("session", 0.98, DAY)),
    "github_copilot:week": (copilot(chat="ent=50&rem=10") | {"x-usage-ratelimit-weekly": "ent=0&rem=50"},
                            Quota((QuotaWindow("chat", 0.9), QuotaWindow("weekly", 0.5)))),
    "gemini:nothing": ({"content-type": "application/json"}, None),
}
# fmt: on


@pytest.mark.parametrize("name", READINGS)
@pytest.mark.parametrize("spell", [str, str.title, "llm_provider-{}".format], ids=["plain", "title", "forwarded"])
def test_headers_are_read_in_their_own_units(name, spell):
    headers, expected = READINGS[name]
    assert read_quota({spell(key): value for key, value in headers.items()}, name.partition(":")[0], NOW) == expected


def test_litellms_own_counters_are_not_the_providers():
    headers = counters("requests", 10, 0) | {"llm_provider-x-codex-primary-used-percent": "5"}
    assert read_quota(headers, "openai", NOW) == one("primary", 0.05, None)


@pytest.mark.parametrize(
    ("headers", "credits"),
    [
        (codex(credits_has_credits=True, credits_balance="12.5"), True),
        (codex(credits_has_credits=False, credits_unlimited=True), True),
        (codex(credits_has_credits=True, credits_balance="0"), False),
        (codex(credits_has_credits=False), False),
        (subscription(utilization=1) | subscription("overage-", status="allowed"), True),
        (subscription(utilization=1) | subscription("overage-", status="rejected"), False),
        (copilot(premium_models="ent=300&rem=0&ovPerm=true"), True),
        (copilot(premium_models="ent=300&rem=0&ovPerm=true") | {"x-usage-ratelimit-weekly": "ent=0&rem=0"}, False),
    ],
)
def test_credits_past_the_limit_are_noticed(headers, credits):
    assert read_quota(codex(primary_used_percent=100) | headers, "openai", NOW).credits is credits


class Event(BaseModel, extra="allow"):
    type: str


@pytest.mark.parametrize("shape", [dict, Event])
def test_the_codex_stream_event_is_read_for_the_codex_bucket_only(shape):
    limits = {"primary": {"used_percent": 87, "window_minutes": 300, "reset_at": NOW + 9}, "secondary": None}
    event = {"type": "codex.rate_limits", "rate_limits": limits}
    assert read_codex_event(shape(**event, limit_id="codex"), NOW) == one("primary", 0.87, 9, 5 * HOUR)
    assert read_codex_event(shape(**event, metered_limit_name="codex_spark"), NOW) is None
    assert read_codex_event(shape(**event | {"type": "response.created"}), NOW) is None


@pytest.mark.parametrize(("reached", "used"), [(False, 0.99), (True, 1)])
def test_the_codex_usage_reply_is_read(reached, used):
    window = {"used_percent": 99, "limit_window_seconds": 7 * DAY, "reset_after_seconds": 9}
    body = {
        "rate_limit": {"limit_reached": reached, "primary_window": None, "secondary_window": window},
        "additional_rate_limits": [{"rate_limit": {"primary_window": {"used_percent": 100}}}],
    }
    assert read_codex_usage(body, NOW) == one("secondary", used, 9, 7 * DAY)


@pytest.mark.parametrize(
    "bucket",
    [
        codex(bengalfox_limit_name="GPT-5.3-Codex-Spark", bengalfox_primary_used_percent=90),
        codex(spark_primary_used_percent=90),
    ],
    ids=["named", "by its ending"],
)
def test_a_model_with_a_bucket_of_its_own_is_read_from_that_one(bucket):
    headers = codex(primary_used_percent=100) | bucket
    assert read_quota(headers, "chatgpt", NOW, SPARK) == one("model primary", 0.9, None)
    assert read_quota(headers, "chatgpt", NOW, "chatgpt/gpt-5.3-codex") == one("primary", 1, None)


def test_the_usage_reply_gives_a_model_its_own_bucket():
    own = {"limit_name": "GPT-5.3-Codex-Spark", "rate_limit": {"primary_window": {"used_percent": 90}}}
    body = {"rate_limit": {"primary_window": {"used_percent": 10}}, "additional_rate_limits": [own]}
    assert read_codex_usage(body, NOW, SPARK) == one("model primary", 0.9, None)
    assert read_codex_usage(body, NOW, "chatgpt/gpt-5.5") == one("primary", 0.1, None)


def test_an_event_replaces_the_headers_unless_it_is_about_another_bucket():
    event = {"type": "codex.rate_limits", "rate_limits": {"primary": {"used_percent": 50}}}
    general, own = one("primary", 0.1, None), one("model primary", 0.1, None)
    assert latest_quota(event, general, "gpt-5.5", NOW) == one("primary", 0.5, None)
    assert latest_quota(event, own, SPARK, NOW) == own and latest_quota(None, general, SPARK, NOW) == general
    assert latest_quota(event | {"limit_id": "codex_spark"}, own, SPARK, NOW) == one("model primary", 0.5, None)
