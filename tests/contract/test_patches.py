"""The table of patches holds every private name that the adapter uses, and a missing one stops the start."""

import ast
import pkgutil
import re
import sys
from importlib import import_module, metadata
from pathlib import Path

import pytest

import litellm_context_relay
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.proxy import releases
from litellm_context_relay.proxy.routers import installed_router
from litellm_context_relay.proxy.startup import patch_rows, patches
from litellm_context_relay.proxy.startup.worker import Worker

ADAPTER = Path(litellm_context_relay.__file__).with_name("proxy")
OTHER_ROUTER = "routers/python.py" if releases.has_rust_router() else "routers/rust/*.py"
SOURCES = sorted(set(ADAPTER.rglob("*.py")) - {*ADAPTER.glob(OTHER_ROUTER), *ADAPTER.glob("startup/patch*.py")})
ROWS = patches.all_rows(Worker(read_settings(None)))
ATTRIBUTES = {str(row): row for row in ROWS if not isinstance(row, patch_rows.InCode | patch_rows.UsedIfPresent)}


def private_names(source):
    """The names behind an underscore that `source` takes from other code: as attributes, strings or imports."""
    names, own_classes = set(), set(re.findall(r"^class (\w+)", source, re.MULTILINE))
    nodes = list(ast.walk(ast.parse(re.sub(r"__slots__ = \([^)]*\)", "pass", source))))
    # In f"{kind}_spend", the underscore is in the middle of the name.
    endings = {part for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values[1:]}
    for node in set(nodes) - endings:
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            names.add(node.attr)
        elif isinstance(node, ast.Constant | ast.keyword):
            names.add(node.arg if isinstance(node, ast.keyword) else node.value)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            modules = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            names.update(".".join(modules).split("."))
    return {name for name in names - own_classes if isinstance(name, str) and re.fullmatch(r"_[A-Za-z]\w*[^_]", name)}


def deployment(name, **params):
    params = {"model": "openai/gpt-4.1", "api_key": "dummy", "mock_response": name, **params}
    return {"model_name": "coder", "litellm_params": params, "model_info": {"id": name}}


@pytest.fixture
def router():
    return import_module("litellm").Router(model_list=[deployment("a", order=1), deployment("b", order=2)])


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: str(path.relative_to(ADAPTER)))
def test_every_private_name_that_the_adapter_uses_is_in_the_table(path):
    assert private_names(path.read_text()) - {row.name for row in ROWS} == set()


def test_the_search_for_private_names_finds_each_way_to_use_one():
    source = "from litellm._a1 import _b1\nx._c1(_d1=getattr(x, '_e1'))\nself._own = self._own._f1\nx.__class__"
    source += "\nf'{x._c1}_public'"
    assert private_names(source) == {"_a1", "_b1", "_c1", "_d1", "_e1", "_f1"}


def test_the_installed_litellm_has_every_row():
    assert [str(row) for row in ROWS if not row.is_present()] == []


def test_missing_attributes_stop_the_start_before_any_patch_and_are_named(monkeypatch):
    http = pkgutil.resolve_name("litellm.llms.custom_httpx.http_handler:AsyncHTTPHandler")
    stock = http.post
    gone = [row for row in ATTRIBUTES.values() if re.match("_[^_]", row.name) and row.owner != "litellm"]
    for row in gone:
        owner = pkgutil.resolve_name(row.owner)
        for holder in getattr(owner, "__mro__", [owner]):
            if row.name in vars(holder):
                monkeypatch.delattr(holder, row.name)
    with pytest.raises(ConfigError, match=re.escape(metadata.version("litellm"))) as refusal:
        _ = litellm_context_relay.handler
    assert len(gone) > 8 and [str(row) for row in gone if str(row) not in str(refusal.value)] == []
    assert http.post is stock


def test_a_renamed_attribute_of_a_stream_wrapper_stops_the_start(monkeypatch):
    class Renamed:
        def __init__(self, source):
            self._source = source

    row = next(row for row in ROWS if row.owner.endswith(":FallbackAwareAnthropicMessagesStream"))
    monkeypatch.setattr(row.owner.replace(":", "."), Renamed)
    with pytest.raises(ConfigError, match=r"MessagesStream\._async_generator"):
        _ = litellm_context_relay.handler


def test_a_name_that_cannot_be_imported_stops_the_start_with_the_same_advice(monkeypatch):
    monkeypatch.delattr("litellm._logging.verbose_proxy_logger")
    monkeypatch.delitem(sys.modules, "litellm_context_relay.proxy.startup.plugin", raising=False)
    monkeypatch.delattr("litellm_context_relay.proxy.startup.plugin", raising=False)
    with pytest.raises(ConfigError, match=r"verbose_proxy_logger.*It works with LiteLLM"):
        _ = litellm_context_relay.handler


def test_a_wrapped_constructor_keeps_the_names_by_which_the_proxy_filters_router_settings(monkeypatch):
    router_class = pkgutil.resolve_name("litellm.router:Router")
    before = router_class.get_valid_args()
    monkeypatch.setattr(router_class, "__init__", router_class.__init__)
    patch_rows.wrap(router_class, "__init__", lambda stock, *args, **kwargs: stock(*args, **kwargs))
    assert "routing_strategy" in before and router_class.get_valid_args() == before


def test_the_routers_indexes_lead_to_its_model_list_and_a_change_makes_a_new_entry(router):
    view = installed_router()(router)
    before = view.deployments[view.positions["a"]]
    assert view.deployments[view.positions["a"]] is before
    router.upsert_deployment(import_module("litellm.types.router").Deployment(**deployment("a", order=3)))
    after = view.deployments[view.positions["a"]]
    assert after is not before and after["litellm_params"]["order"] == 3
    assert sorted(view.groups["coder"]) == [0, 1] and view.routing_groups == {}


def test_each_setting_that_we_read_is_the_routers():
    settings = {
        name: [{"coder": [name]}] for name in ("fallbacks", "context_window_fallbacks", "content_policy_fallbacks")
    }
    router = import_module("litellm").Router(
        model_list=[deployment("a")], stream_timeout=7, default_litellm_params={"stream_timeout": 9}, **settings
    )
    view = installed_router()(router)
    assert {name: view.setting(name) for name in settings} == settings
    assert (view.setting("stream_timeout"), view.setting("default_litellm_params")["stream_timeout"]) == (7, 9)


def test_a_sub_call_takes_the_callers_identity_and_headers_but_not_its_budget_reservation():
    carry = import_module("litellm.llms.anthropic.pass_through.utils").proxy_sub_call_metadata
    identity = {"user_api_key_hash": "abc", "user_api_key_team_id": "tools", "headers": {"x-session-id": "main"}}
    carried = carry(identity | {"user_api_key_budget_reservation": {"reserved_cost": 1}})
    assert carried.items() >= identity.items() and "user_api_key_budget_reservation" not in carried
