import litellm
import pytest

from litellm_context_relay.proxy.routers import accounts

MODEL = "anthropic.claude-sonnet-4-5-20250929-v1:0"


@pytest.mark.parametrize("endpoint", ["", "converse/", "invoke/"])
def test_a_bedrock_model_has_its_price_whichever_endpoint_is_named(monkeypatch, endpoint):
    monkeypatch.setattr(accounts, "_catalogue", litellm.model_cost)
    monkeypatch.setattr(accounts, "_positions", {})
    info = {"id": "aws", "context_relay": {"quota": {"dollars": 5, "window": "1d"}}}
    params = {"model": f"bedrock/{endpoint}{MODEL}"}
    account = accounts.account_of({"model_name": "coder", "litellm_params": params, "model_info": info})
    assert account.prices.cost(1000) == 1000 * litellm.model_cost[MODEL]["input_cost_per_token"] > 0
