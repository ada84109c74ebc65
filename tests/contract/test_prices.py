"""Our price of a call against LiteLLM's cost calculator."""

import litellm
import pytest
from litellm.types.utils import PromptTokensDetailsWrapper, Usage

from litellm_context_relay.accounts.prices import read_prices

OWN = {"input_cost_per_token": 1e-3, "output_cost_per_token": 2e-3}


@pytest.mark.parametrize("service_tier", [None, "auto", "priority", "flex"])
@pytest.mark.parametrize("read", [10_000, 300_000])
@pytest.mark.parametrize(
    ("model", "declared"),
    [
        ("gpt-5.5", {}),
        ("gpt-4.1", {}),
        ("claude-sonnet-4-5", {}),
        ("gemini/gemini-2.5-pro", {}),
        ("deepseek/deepseek-chat", {}),
        ("dashscope/qwen-flash", {}),
        ("claude-sonnet-4-5", OWN),
        ("gemini/gemini-2.5-pro", OWN | {"cache_read_input_token_cost": 0}),
    ],
)
def test_a_call_costs_what_litellm_says(model, declared, read, service_tier):
    catalogue = dict(litellm.model_cost[model])
    provider, name = catalogue["litellm_provider"], model
    if declared:
        name = "deployment-with-its-own-prices"
        deployment = {"model_name": "m", "litellm_params": {"model": model, **declared}, "model_info": {"id": name}}
        litellm.model_cost.pop(name, None)
        litellm.Router(model_list=[deployment])
    details = PromptTokensDetailsWrapper(cached_tokens=6000, cache_creation_tokens=1000)
    usage = Usage(prompt_tokens=read, completion_tokens=500, prompt_tokens_details=details)
    theirs = litellm.cost_per_token(name, custom_llm_provider=provider, usage_object=usage, service_tier=service_tier)
    assert read_prices(declared, catalogue).cost(read, 500, 6000, 1000, service_tier) == pytest.approx(sum(theirs))
