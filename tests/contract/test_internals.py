"""The LiteLLM internals that the adapter uses are there, have the shape that it expects, and are checked at start."""

import ast
import functools
import inspect
import re
from importlib import import_module, metadata
from pathlib import Path

import pytest

import litellm_context_relay
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.proxy.internals import WITH_ANY_ROUTER, wrap
from litellm_context_relay.proxy.routers import installed, relied_on

pytestmark = pytest.mark.filterwarnings("ignore:.*`ReadOnly` qualifier")  # of LiteLLM's own types

ADAPTER = Path(litellm_context_relay.__file__).with_name("proxy")
RUST = relied_on.has_rust_core()
RELIED_ON = (*WITH_ANY_ROUTER.items(), *(relied_on.RUST if RUST else relied_on.python()).items())
LISTED = [(module, name) for module, names in RELIED_ON for name in names]
SOURCES = [*ADAPTER.glob("*.py"), *ADAPTER.glob("routers/rust/*.py" if RUST else "routers/python.py")]


def find(module, name):
    return functools.reduce(getattr, filter(None, name.split(".")), import_module(module))


def deployment(name, **params):
    params = {"model": "openai/gpt-4.1", "api_key": "dummy", "mock_response": name, **params}
    return {"model_name": "coder", "litellm_params": params, "model_info": {"id": name}}


@pytest.fixture
def router():
    return import_module("litellm").Router(model_list=[deployment("a", order=1), deployment("b", order=2)])


@pytest.mark.parametrize(("module", "name"), LISTED)
def test_a_missing_internal_stops_the_start_and_is_named(monkeypatch, module, name):
    path, _, last = name.rpartition(".")
    owner = find(module, path)
    for holder in inspect.getmro(owner) if inspect.isclass(owner) else [owner]:
        if last in vars(holder):
            monkeypatch.delattr(holder, last)
    with pytest.raises(ConfigError) as refusal:
        _ = litellm_context_relay.handler
    message = str(refusal.value)
    assert f"{module}.{name}" in message and metadata.version("litellm") in message


def test_all_that_the_adapter_wraps_or_takes_from_behind_an_underscore_is_checked():
    calls = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Call)]
    wrapped = {n.args[1].value for n in calls if ast.unparse(n.func) == "wrap" and isinstance(n.args[1], ast.Constant)}
    wrapped |= set(getattr(inspect.getmodule(installed()), "_WRAPPERS", ()))
    called = {n.func.attr for n in calls if re.search(r"(core|driver)\._\w+$", ast.unparse(n.func))}
    # The affinity checks have the one from the public CustomLogger.
    checked = {name.rpartition(".")[2] for _, name in LISTED} | {"__init__", "async_filter_deployments"}
    checked |= {name.removeprefix("_core_") for name in checked}
    assert len(wrapped) > 10 and (wrapped | called) - checked == set()


def test_a_wrapped_constructor_keeps_the_names_by_which_the_proxy_filters_router_settings(monkeypatch):
    router_class = find("litellm.router", "Router")
    before = router_class.get_valid_args()
    monkeypatch.setattr(router_class, "__init__", router_class.__init__)
    wrap(router_class, "__init__", lambda stock, *args, **kwargs: stock(*args, **kwargs))
    assert "routing_strategy" in before and router_class.get_valid_args() == before


def test_the_routers_indexes_lead_to_its_model_list_and_a_change_makes_a_new_entry(router):
    view = installed()(router)
    before = view.deployments[view.positions["a"]]
    assert view.deployments[view.positions["a"]] is before
    router.upsert_deployment(find("litellm.types.router", "Deployment")(**deployment("a", order=3)))
    after = view.deployments[view.positions["a"]]
    assert after is not before and after["litellm_params"]["order"] == 3
    assert sorted(view.groups["coder"]) == [0, 1] and view.routing_groups == {}


def test_a_sub_call_takes_the_callers_identity_and_headers_but_not_its_budget_reservation():
    carry = find("litellm.llms.anthropic.pass_through.utils", "proxy_sub_call_metadata")
    identity = {"user_api_key_hash": "abc", "user_api_key_team_id": "tools", "headers": {"x-session-id": "main"}}
    carried = carry(identity | {"user_api_key_budget_reservation": {"reserved_cost": 1}})
    assert carried.items() >= identity.items() and "user_api_key_budget_reservation" not in carried
