import math
import random
import traceback

import pytest

from litellm_context_relay.config.account import DeclaredQuota, Reserve, read_account_settings
from litellm_context_relay.config.names import find_section
from litellm_context_relay.config.settings import ComboSettings, read_settings
from litellm_context_relay.core.errors import ConfigError

TYPED = [
    ("handoff_threshold", [0.8, 80, "80%", " 80 % ", "0.8", "0,8", "80"], 0.8),
    ("rotate_threshold", [1, "100%", 100], 1),
    ("headroom", [0, "0%"], 0),
    ("handoff_ttl", [5400, "5400", "90m", "1h30m", "1H 30M", "1.5h", "90 minutes"], 5400),
    ("history_ttl", [0, "0", "0s"], 0),
    ("return_after", ["never", "Never", math.inf], math.inf),
    ("mode", [True, "on", "ON"], "on"),
    ("mode", ["Observe"], "observe"),
    ("handoff_delivery", ["KEEP"], "keep"),
    ("compaction", [False, "false", "No", "off", 0], False),
    ("cross_provider_multiplier", [1.3, "1.3", "1.3x", "130%"], 1.3),
    ("handoff_providers", ["codex", ["Codex"], ["chatgpt/"]], {"chatgpt"}),
    ("handoff_providers", ["openai, Vertex-AI", ["openai", "vertex_ai"]], {"openai", "vertex_ai"}),
    ("handoff_providers", [[], "none", False], set()),
    ("handoff_providers", ["all", ["ALL"], None], None),
    ("handoff_model", [" Cheap-Model "], "Cheap-Model"),
    ("history_limit", ["1.5GB", "1,5 gb", "1536MiB", "1536M", "1,536 megabytes", 1610612736, "1610612736 B"], 3 << 29),
    ("prefer", ["soonest_reset", "Soonest-Reset", "soonestReset", "soonest reset"], "soonest_reset"),
    ("alert_before", ["never", "Off", False], math.inf),
    ("recall", [False, "OFF"], False),
]
PROVIDERS = ["openai", "chatgpt", "vertex_ai"]


def refusal(raw, read=lambda raw: read_settings(raw, PROVIDERS)):
    with pytest.raises(ConfigError) as raised:
        read(raw)
    return "".join(traceback.format_exception(raised.value, limit=0))


@pytest.mark.parametrize(("name", "forms", "meant"), TYPED)
def test_values_are_read_as_people_type_them(name, forms, meant):
    for form in forms:
        assert getattr(read_settings({name: form}, PROVIDERS).defaults, name) == meant, form


@pytest.mark.parametrize("name", ["handoffThreshold", "handoff-threshold", "HANDOFF_THRESHOLD", "Handoff Threshold"])
def test_names_are_read_in_any_style(name):
    assert read_settings({name: 0.5}).defaults.handoff_threshold == 0.5


def test_no_settings_are_the_defaults():
    settings = read_settings(None)
    assert (settings.redis_url, settings.key_prefix) == (None, "context_relay")
    assert settings.for_combo("any") == ComboSettings()


def test_a_combo_overrides_only_what_it_names():
    settings = read_settings({"maxWait": 5, "headroom": 0.2, "combos": {"coder": {"max-wait": 7}, "bare": None}})
    assert [(c.max_wait, c.headroom) for c in map(settings.for_combo, ("coder", "bare"))] == [(7, 0.2), (5, 0.2)]


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ({"handof_treshold": 1}, ["handof_treshold", "did you mean handoff_threshold"]),
        ({"combos": {"coder": {"max_weight": 1}}}, ["combos.coder", "did you mean max_wait"]),
        ({"max_wait:30s": None}, ["space after `max_wait:`"]),
        ({"max_wait": 1, "maxWait": 2}, ["set twice"]),
        ({"handoff_threshold": 150}, ["handoff_threshold", "150", "nearest is 100%"]),
        ({"handoff_threshold": 1.5}, ["nearest is 100%"]),
        ({"handoff_threshold": "\u201c85%\u201d"}, ["curly quotes"]),
        ({"handoff_threshold": 0.97}, ["must be below handoff_hard_stop (0.95)"]),
        ({"combos": {"coder": {"handoff_hard_stop": 0.8}}}, ["combos.coder", "must be below handoff_hard_stop"]),
        ({"combos": {"coder": {"redis_url": "redis://a"}}}, ["redis_url", "global only"]),
        ({"combos": ["coder"]}, ["combos must map"]),
        ({"quota": {}}, ["model_info.context_relay"]),
        ({"mode": "obsrve"}, ["did you mean observe"]),
        ({"mode": False}, ["mode", "off", "on, observe"]),
        ({"handoff_ttl": 0}, ["handoff_ttl", "1s"]),
        ({"max_wait": "soon", "headroom": -1}, ["max_wait", "soon", "headroom"]),
        ({"same_provider_multiplier": 0.5}, ["nearest is 1"]),
        ({"handoff_providers": "opnai"}, ["opnai", "did you mean openai"]),
        ({"redis_url": "localhost:6379"}, ["must start with redis://"]),
        ({"history_limit": 256}, ["history_limit", "with its unit"]),
        ({"history_limit": 0}, ["history_ttl: 0"]),
        ({"history_limit": "5 parsecs"}, ["such as 256MB"]),
        ({"prefer": "soonest"}, ["did you mean soonest_reset"]),
        ({"reserve": "20%"}, ["model_info.context_relay"]),
        ({"combos": {"coder": {"freeze_heap": False}}}, ["global only"]),
        ({"errors": [{"match": "a", "means": "spent"}, {"match": "b"}]}, ["errors, rule 2", "needs match and means"]),
        ({"errors": {"match": " ", "means": "spent"}}, ["match", "write one text"]),
        ({"errors": {"match": "a", "means": "spend"}}, ["did you mean spent"]),
        ({"errors": {"match": "a", "meaning": "spent"}}, ["did you mean means"]),
        ({"errors": {"match": "a", "means": "spent", "status": "4xx"}}, ["status", "such as 429"]),
        ({"key_prefix": "a{b}"}, ["key_prefix"]),
        (True, ["must hold `name: value` lines"]),
    ],
)
def test_a_mistake_is_named_with_its_remedy(raw, words):
    message = refusal(raw)
    assert [word for word in words if word not in message] == []


@pytest.mark.parametrize("secret", ["redis://:hunter2@host:x/0", "sk-hunter2", "Zq8Lw0hunter2Xy7Pm3Rt5Vb9"])
def test_no_message_quotes_a_secret(secret):
    named = [name for name in (*ComboSettings.model_fields, "redis_url", "combos") if name != "handoff_model"]
    for raw in (secret, {secret: 1}, {f"redis_url:{secret}": None}, *({name: secret} for name in named)):
        assert "hunter2" not in refusal(raw), raw
    assert "hunter2" not in repr(read_settings({"redis_url": "redis://:hunter2@host"}))


def test_the_section_is_found_in_any_style_and_a_near_miss_is_refused():
    assert [find_section({name: 1, "otel": 2}) for name in ("context-relay", "contextRelay", "other")] == [1, 1, None]
    assert "did you mean context_relay" in refusal({"context_realy": {}}, find_section)


@pytest.mark.parametrize("tokens", [2_000_000, 2e6, "2e6", "2,000,000", "2 000 000", "2.000.000", "2M", "2000k"])
@pytest.mark.parametrize("window", ["24h", "1d", "daily", "Day"])
def test_a_declared_quota_is_read_as_people_type_it(tokens, window):
    settings = read_account_settings({"quota": {"tokens": tokens, "window": window}})
    assert settings.quota == (DeclaredQuota("tokens", 2_000_000, 86400),)


@pytest.mark.parametrize(
    ("forms", "meant"),
    [
        (["20%", 20, 0.2, {"share": "20 %"}, {"Share": 0.2, "for": None}], Reserve(0.2)),
        ([{"share": 20, "for": typed} for typed in (["OnCall", 7], "OnCall, 7")], Reserve(0.2, {"OnCall", "7"})),
        ([0, "0%", False, None], None),
    ],
)
def test_a_reserve_is_read_as_people_type_it(forms, meant):
    assert [read_account_settings({"reserve": form}).reserve for form in forms] == [meant] * len(forms)


def test_an_error_rule_matches_plain_text_in_any_case_and_only_its_status():
    rules = [{"Match": "Tenant  (7)", "status": "400", "means": "Rate-Limit"}, {"match": 1308, "means": "spent"}]
    settings = read_settings({"errors": rules, "combos": {"one": {"errors": rules[1]}, "none": {"errors": []}}})
    words, code = settings.defaults.errors
    assert words.means == "rate_limit" and words.matches("No: TENANT\n(7).", 400) and code.matches("code 1308", None)
    assert not words.matches("tenant (7)", 429) and not words.matches("tenant 7", 400)
    assert [settings.for_combo(name).errors for name in ("one", "none")] == [(code,), ()]


def test_the_heap_is_frozen_unless_that_is_turned_off():
    assert [read_settings(raw).freeze_heap for raw in (None, {"freezeHeap": "no"})] == [True, False]


def test_an_account_may_have_several_quotas_and_pools():
    quota = [{"tokens": 9, "requests": 3, "window": 60}, {"tokens": 99, "window": 600, "pool": "org"}]
    settings = read_account_settings({"quota": quota, "pool": "team", "paidOverage": "no"})
    assert [(q.unit, q.limit, q.pool) for q in settings.quota] == [
        ("tokens", 9, "team"),
        ("requests", 3, "team"),
        ("tokens", 99, "org"),
    ]
    assert settings.paid_overage is False


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ({"quota": {"tokens": 5}}, "needs a window"),
        ({"quota": {"token": 5, "window": 9}}, "did you mean tokens"),
        ({"quota": {"requests": 0, "window": 9}}, "whole number"),
        ({"quota": [{"tokens": 5, "window": 60}, {"tokens": 6, "window": "1m"}]}, "two limits"),
        ({"tokens": 5}, "belongs inside quota"),
        ({"reserve": "120%"}, "nearest is 99%"),
        ({"reserve": True}, "write a share"),
        ({"reserve": {"for": ["oncall"]}}, "needs a share"),
        ({"reserve": {"share": 20, "four": "oncall"}}, "did you mean for"),
        ({"reserve": {"share": 20, "for": [{"team": "oncall"}]}}, "reserve.for"),
        ({"reserve": 20, "for": "oncall"}, "belongs inside reserve"),
        ({"pool": "org"}, "pool needs a quota"),
        ({"handoff_threshold": 0.5}, "belongs under callback_settings"),
    ],
)
def test_a_mistake_in_an_accounts_settings_is_named(raw, words):
    assert words in refusal(raw, read_account_settings)


def test_any_value_is_read_or_refused_with_a_message():
    rng = random.Random(0)
    odd = [None, True, -1, 1e308, 10**400, math.nan, math.inf, "", " ", "%", "x", "\ud800", "1e999", "nan", b"\xff"]
    odd += ["redis://[", "9" * 5000, [], [[]], [None], {}, {1: 2}, {"tokens": "1e999k", "window": 1}]
    names = [*ComboSettings.model_fields, "redis_url", "key_prefix", "combos", "quota", "pool", "token_dir", 7, None]
    names += ["reserve", "freeze_heap"]
    refused = 0
    for _ in range(3000):
        try:
            rng.choice([read_settings, read_account_settings])({rng.choice(names): rng.choice(odd)})
        except ConfigError as error:
            refused += "context_relay" in str(error)
    assert refused > 2000
