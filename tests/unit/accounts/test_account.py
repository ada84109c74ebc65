import math

import pytest

from litellm_context_relay.accounts.account import Route, read_account
from litellm_context_relay.core.errors import ConfigError

CATALOGUE = {"max_input_tokens": 128_000, "max_output_tokens": 4096, "mode": "chat", "supports_vision": False}


def account(params=(), info=(), provider="openai", catalogue=CATALOGUE, **options):
    deployment = {"model_name": "coder", "litellm_params": {"model": "m", **dict(params)}, "model_info": dict(info)}
    return read_account(deployment, 0, provider, catalogue, **options)


@pytest.mark.parametrize(
    ("params", "has"),
    [
        ({}, True),
        ({"api_key": "sk-x"}, True),
        ({"api_key": None}, False),
        ({"api_key": " "}, False),
        ({"api_key": None, "azure_ad_token": "t"}, True),
        ({"aws_access_key_id": "a", "aws_secret_access_key": None}, False),
        ({"vertex_credentials": {"type": "service_account"}}, True),
    ],
)
def test_only_a_declared_key_that_is_unset_is_missing(params, has):
    assert account(params).has_credentials is has


def test_a_key_that_the_router_dropped_is_missing_except_for_a_login():
    assert not account(key_unset=True).has_credentials
    assert account(key_unset=True, provider="chatgpt").has_credentials


def test_only_what_is_known_to_be_lacking_is_lacked():
    assert account().lacks == {"images"}
    assert account(info={"supports_vision": True, "supports_function_calling": False}).lacks == {"tools"}
    assert account(catalogue={"supports_vision": None}).lacks == account(catalogue=None).lacks == set()


def test_only_the_operators_window_counts_as_declared():
    windows = [account(), account(info={"max_input_tokens": "9000"}), account(catalogue=None)]
    assert [(one.window, one.window_declared) for one in windows] == [(128_000, False), (9000, True), (None, False)]


def test_order_and_weight_have_litellms_precedence():
    assert (account().order, account().weight, account({"order": "0"}).order) == (math.inf, None, 0)
    assert [account(p).weight for p in ({"weight": 0, "rpm": 5}, {"rpm": 5, "tpm": 9}, {"tpm": 9})] == [0, 5, 9]


def test_a_chatgpt_login_is_never_asked_for_a_schema():
    known = {"supports_response_schema": True}
    assert account(catalogue=known).json_schema and not account(catalogue=known, provider="chatgpt").json_schema


@pytest.mark.parametrize("settings", [{"qouta": 1}, {"token_dir": "/logins/a"}])
def test_a_mistake_names_its_account(settings):
    with pytest.raises(ConfigError, match=r"account work: model_info\.context_relay"):
        account(info={"id": "work", "context_relay": settings})


def test_what_the_operator_says_is_lacking_is_told_from_what_the_catalogue_says():
    assert account(info={"supports_function_calling": False}).declared_lacks == {"tools"}


@pytest.mark.parametrize(
    ("provider", "base", "catalogue", "shared"),
    [
        ("ollama_chat", None, CATALOGUE, True),
        ("openai", "http://127.0.0.1:8080/v1", None, True),
        ("openai", "http://[::1]:8080/v1", None, True),
        ("openai", "http://192.168.1.20/v1", None, True),
        ("openai", "http://llama:8080/v1", None, True),
        ("openai", "http://host.docker.internal/v1", None, True),
        ("openai", "http://127.0.0.1:8080/v1", CATALOGUE, False),
        ("openai", "https://api.example.com/v1", None, False),
        ("openai", "http://[broken", None, False),
        ("openai", None, None, False),
    ],
)
def test_a_local_server_shares_its_window_with_the_answer(provider, base, catalogue, shared):
    assert account({"api_base": base}, provider=provider, catalogue=catalogue).shared_window is shared


@pytest.mark.parametrize(
    ("given", "label"),
    [("work", "work"), ("3f" * 32, "m (3f3f3f3f)"), ("0b7e4c1a-52d3-4f6e-9a10-6c2d8e5f7a91", "m (0b7e4c1a)")],
)
def test_an_id_that_litellm_made_up_is_shown_with_the_model(given, label):
    assert account(info={"id": given}).label == label


def test_under_a_wildcard_each_model_and_each_callers_credential_has_a_name_of_its_own():
    def route(model, **fields):
        return Route(account({"model": model}, {"id": "work"}), **fields)

    routes = [route(model, wildcard=True, credential=own) for model in ("o/a", "o/b", "o/*") for own in (None, "abc")]
    assert len({each.name for each in routes}) == 6
    assert route("o/a").name == route("o/*", wildcard=True).name == route("o/a", wildcard=True).shared_name == "work"


PRICED = {"litellm_provider": "openai", "input_cost_per_token": 2e-6}
IN_DOLLARS = {"context_relay": {"quota": {"dollars": 5, "window": "1d"}}}


@pytest.mark.parametrize(
    ("given", "cost"),
    [
        ({"catalogue": PRICED}, 2),
        ({"catalogue": PRICED, "params": {"input_cost_per_token": "1e-6"}}, 1),  # YAML reads 1e-6 as text
        ({"catalogue": None, "info": IN_DOLLARS | {"input_cost_per_token": 3e-6}}, 3),
        ({"catalogue": None, "params": {"model": "openai/*"}}, 0),
    ],
)
def test_a_price_is_the_deployments_own_or_else_the_catalogues(given, cost):
    assert account(**{"info": IN_DOLLARS} | given).prices.cost(1_000_000) == pytest.approx(cost)


@pytest.mark.parametrize("given", [{}, {"catalogue": None}, {"catalogue": PRICED, "provider": "hosted_vllm"}])
def test_a_quota_in_dollars_needs_a_price(given):
    with pytest.raises(ConfigError, match="no price for m; set input_cost_per_token"):
        account(info=IN_DOLLARS, **given)
