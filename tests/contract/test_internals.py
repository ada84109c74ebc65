"""The LiteLLM internals that the adapter uses are there, have the shape that it expects, and are checked at start."""

import ast
import asyncio
import functools
import inspect
from importlib import import_module, metadata
from pathlib import Path

import pytest

import litellm_context_relay
from litellm_context_relay.errors import ConfigError
from litellm_context_relay.proxy.internals import RELIED_ON, check, wrap

pytestmark = pytest.mark.filterwarnings("ignore:.*`ReadOnly` qualifier")  # of LiteLLM's own types

ADAPTER = Path(litellm_context_relay.__file__).with_name("proxy")
LISTED = [(module, name) for module, names in RELIED_ON.items() for name in names]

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
    "_time_to_sleep_before_retry": ["e", "remaining_retries", "num_retries"],
    "get_num_retries_from_retry_policy": ["exception", "model_group"],
    "get_model_from_alias": ["model"],
    "update_settings": [],
}


def find(module, name):
    return functools.reduce(getattr, filter(None, name.split(".")), import_module(module))


def deployment(name, **params):
    params = {"model": "openai/gpt-4.1", "api_key": "dummy", "mock_response": name, **params}
    return {"model_name": "coder", "litellm_params": params, "model_info": {"id": name}}


@pytest.fixture
def router():
    return import_module("litellm").Router(model_list=[deployment("a", order=1), deployment("b", order=2)])


def test_the_installed_litellm_passes_the_check():
    check()
    assert all(callable(find(*entry)) for entry in LISTED if entry[1].startswith("Router."))


@pytest.mark.parametrize(("module", "name"), LISTED)
def test_a_missing_internal_stops_the_start_and_is_named(monkeypatch, module, name):
    path, _, last = name.rpartition(".")
    owner = find(module, path)
    for holder in inspect.getmro(owner) if inspect.isclass(owner) else [owner]:
        if last in vars(holder):
            monkeypatch.delattr(holder, last)
    with pytest.raises(ConfigError) as refusal:
        _ = litellm_context_relay.handler
    assert f"{module}.{name}" in str(refusal.value) and metadata.version("litellm") in str(refusal.value)


def test_all_that_the_adapter_wraps_or_takes_from_behind_an_underscore_is_checked():
    nodes = [node for path in ADAPTER.glob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    wrapped = {n.args[1].value for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "wrap"}
    called = {n.func.attr for n in nodes if isinstance(n, ast.Call) and "router._" in ast.unparse(n.func)[:14]}
    # The affinity checks have the one from the public CustomLogger.
    checked = {name.rpartition(".")[2] for _, name in LISTED} | {"__init__", "async_filter_deployments"}
    assert len(wrapped) > 10 and (wrapped | {name for name in called if name[0] == "_"}) - checked == set()


@pytest.mark.parametrize("method", AWAITED | CALLED)
def test_a_router_method_takes_the_arguments_that_we_give_or_read(method):
    function, expected = find("litellm.router", f"Router.{method}"), (AWAITED | CALLED)[method]
    assert inspect.iscoroutinefunction(function) == (method in AWAITED)
    assert list(inspect.signature(function).parameters)[1 : len(expected) + 1] == expected


def test_a_wrapped_constructor_keeps_the_names_by_which_the_proxy_filters_router_settings(monkeypatch):
    router_class = find("litellm.router", "Router")
    before = router_class.get_valid_args()
    monkeypatch.setattr(router_class, "__init__", router_class.__init__)
    wrap(router_class, "__init__", lambda stock, *args, **kwargs: stock(*args, **kwargs))
    assert "routing_strategy" in before and router_class.get_valid_args() == before


def test_the_routers_indexes_lead_to_its_model_list_and_a_change_makes_a_new_entry(router):
    before = router.model_list[router.model_id_to_deployment_index_map["a"]]
    router.upsert_deployment(find("litellm.types.router", "Deployment")(**deployment("a", order=3)))
    after = router.model_list[router.model_id_to_deployment_index_map["a"]]
    assert after is not before and after["litellm_params"]["order"] == 3
    assert sorted(router.model_name_to_deployment_indices["coder"]) == [0, 1] and router._model_to_group == {}


@pytest.mark.parametrize(
    ("module", "name", "stand_in", "offered"),
    [
        ("litellm.utils", "get_order_filtered_deployments", lambda found, **_: found, ["a", "b"]),
        ("litellm.router", "async_get_cooldown_deployments", lambda **_: asyncio.sleep(0, ["a"]), ["b"]),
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
    monkeypatch.setattr(router, "async_get_available_deployment", lambda **_: asyncio.sleep(0, router.model_list[1]))
    assert asyncio.run(ask()) == "b" and entered == ["_acompletion"]


def test_a_sub_call_takes_the_callers_identity_and_headers_but_not_its_budget_reservation():
    carry = find("litellm.llms.anthropic.pass_through.utils", "proxy_sub_call_metadata")
    identity = {"user_api_key_hash": "abc", "user_api_key_team_id": "tools", "headers": {"x-session-id": "main"}}
    assert carry(identity | {"user_api_key_budget_reservation": {"reserved_cost": 1}}) == identity
