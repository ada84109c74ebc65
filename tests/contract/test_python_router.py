"""The Router that is written in Python has the shape that its adapter expects."""

import asyncio
import inspect
from importlib import import_module

import pytest

from litellm_context_relay.proxy.releases import has_rust_router, python_router, python_router_method

pytestmark = pytest.mark.skipif(has_rust_router(), reason="this LiteLLM has the other Router")

MODULE, CLASS = python_router()
AWAITED = {
    "async_function_with_fallbacks": [],
    "async_function_with_fallbacks_common_utils": ["e", "disable_fallbacks", "fallbacks"],
    "async_get_available_deployment": ["model", "request_kwargs"],
    "async_get_healthy_deployments": ["model", "request_kwargs", "messages", "input"],
    "async_pre_routing_hook": ["model", "request_kwargs", "messages", "input"],
    "_acount_pre_call_check_tokens": [],
    "_astream_retry_same_group": [],
}
CALLED = {
    "deployment_callback_on_failure": ["kwargs"],
    "_create_deployment": ["deployment_info", "_model_name", "_litellm_params"],
    "_add_deployment": ["deployment"],
    "get_num_retries_from_retry_policy": ["exception", "model_group"],
    "get_model_from_alias": ["model"],
    "update_settings": [],
}


@pytest.fixture
def router():
    params = {"model": "openai/gpt-4.1", "api_key": "dummy"}
    models = [
        {
            "model_name": "coder",
            "litellm_params": params | {"mock_response": name, "order": order},
            "model_info": {"id": name},
        }
        for order, name in enumerate("ab", 1)
    ]
    built = import_module("litellm").Router(model_list=models)
    return getattr(built, "_core", built)


@pytest.mark.parametrize("method", AWAITED | CALLED)
def test_a_router_method_takes_the_arguments_that_we_give_or_read(method):
    owner = getattr(import_module(MODULE), CLASS)
    function, expected = getattr(owner, python_router_method(method)), (AWAITED | CALLED)[method]
    assert inspect.iscoroutinefunction(function) == (method in AWAITED)
    assert list(inspect.signature(function).parameters)[1 : len(expected) + 1] == expected


@pytest.mark.parametrize(
    ("module", "name", "stand_in", "offered"),
    [
        ("litellm.utils", "get_order_filtered_deployments", lambda found, **_: found, ["a", "b"]),
        (MODULE, "async_get_cooldown_deployments", lambda **_: asyncio.sleep(0, ["a"]), ["b"]),
    ],
)
def test_the_router_looks_a_filter_up_where_we_replace_it(router, monkeypatch, module, name, stand_in, offered):
    def healthy():
        found = asyncio.run(router.async_get_healthy_deployments(model="coder", request_kwargs={}))
        return [each["model_info"]["id"] for each in found]

    assert healthy() == ["a"]
    monkeypatch.setattr(import_module(module), name, stand_in)
    assert healthy() == offered


def test_a_call_passes_through_our_entry_and_takes_the_deployment_that_we_pin(router, monkeypatch):
    entered, stock = [], router.async_function_with_fallbacks

    async def enter(**kwargs):
        entered.append(kwargs["original_function"].__name__)
        return await stock(**kwargs)

    async def ask():
        stream = await router.acompletion("coder", [{"role": "user", "content": "Hello."}], stream=True)
        return "".join([chunk.choices[0].delta.content or "" async for chunk in stream._async_generator])

    monkeypatch.setattr(router, "async_function_with_fallbacks", enter)
    pick = python_router_method("async_get_available_deployment")
    monkeypatch.setattr(router, pick, lambda **_: asyncio.sleep(0, router.model_list[1]))
    assert asyncio.run(ask()) == "b" and entered == ["_acompletion"]
