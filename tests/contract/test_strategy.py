"""LiteLLM's Router accepts `context-relay` wherever it accepts a strategy, and its other strategies are untouched."""

from importlib import import_module

import pytest

from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.proxy import releases
from litellm_context_relay.proxy.routers import installed_router, strategy
from litellm_context_relay.proxy.startup import patch_rows, patches
from litellm_context_relay.proxy.startup.worker import Worker


class IdleWorker(Worker):
    """It connects to no store, and serves no HTTP."""

    def router_built(self, router):
        pass

    def wrap_app(self, stack):
        return stack


@pytest.fixture
def view(monkeypatch):
    """The Router's adapter, with the patches installed for one test."""
    monkeypatch.setattr(patch_rows, "setattr", monkeypatch.setattr, raising=False)  # so that each patch is undone
    patch_rows.install(patches.all_rows(IdleWorker(read_settings(None))))
    return installed_router()


@pytest.fixture
def build(view):
    from litellm import Router

    def deployment(name):
        params = {"model": "openai/gpt-4.1", "api_key": "dummy"}
        return {"model_name": name, "litellm_params": params, "model_info": {"id": f"{name}-1"}}

    routers = []

    def build(**settings):
        routers.append(Router(model_list=[deployment("coder"), deployment("chat")], **settings))
        return routers[-1]

    yield build
    for router in routers:
        router.discard()


def group(name, model, strategy):
    return {"group_name": name, "models": [model], "routing_strategy": strategy}


@pytest.mark.parametrize("name", ["context-relay", "Context_Relay", "contextRelay"])
def test_set_for_the_router_it_makes_every_group_a_combo(view, build, name):
    router = build(routing_strategy=name)
    assert strategy.combo_names(view(router)) == ["coder", "chat"]
    assert router.get_settings()["routing_strategy"] == "context-relay"


@pytest.mark.parametrize("name", ["simple-shuffle", "least-busy", "latency-based-routing", "cost-based-routing"])
def test_another_strategy_makes_no_combo(view, build, name):
    ours, other = build(routing_strategy="context-relay"), build(routing_strategy=name)
    assert strategy.combo_names(view(other)) == [] and strategy.combo_names(view(ours))
    assert other.routing_strategy == other.get_settings()["routing_strategy"] == name


def test_a_misspelt_strategy_is_still_refused(build):
    with pytest.raises(ValueError, match="context-realy"):
        build(routing_strategy="context-realy")


def test_a_routing_group_has_its_own_strategy(view, build):
    groups = [group("ours", "coder", "context-relay")]
    assert strategy.combo_names(view(build(routing_strategy="least-busy", routing_groups=groups))) == ["coder", "ours"]
    assert groups == [group("ours", "coder", "context-relay")]
    router = build(routing_strategy="context-relay", routing_groups=[group("busy", "coder", "least-busy")])
    assert strategy.combo_names(view(router)) == ["chat"]


def test_an_alias_names_its_combo_and_a_deployment_id_names_none(view, build):
    router = build(routing_strategy="context-relay", model_group_alias={"gpt": "coder"})
    assert [strategy.combo_of(view(router), model) for model in ("gpt", "coder-1", None)] == ["coder", None, None]


def test_a_teams_deployments_are_named_by_their_public_name_or_pattern(view, build):
    from litellm.types.router import Deployment

    router = build(routing_strategy="context-relay")
    for number, public in enumerate(["own", "own", "team/*"]):
        info = {"id": f"team-{number}", "team_id": "tools", "team_public_model_name": public}
        params = {"model": "openai/gpt-4.1", "api_key": "dummy"}
        router.add_deployment(
            Deployment(model_name=f"model_name_tools_{number}", litellm_params=params, model_info=info)
        )
    assert strategy.combo_names(view(router)) == ["coder", "chat", "own", "team/*"]
    assert [strategy.combo_of(view(router), model) for model in ("own", "team/gpt-4.1")] == ["own", "team/*"]


def test_a_keys_or_teams_own_strategy_wins(view, build):
    ours, other = build(routing_strategy="context-relay"), build()
    names = ("least-busy", "context-relay", "nonsense", None)
    assert [n for n in names if strategy.names_other_strategy(view(ours), {"routing_strategy": n})] == ["least-busy"]
    assert strategy.combo_of(view(other), "coder", {"routing_strategy": "least-busy"}) is None
    assert strategy.combo_of(view(other), "coder", {"routing_strategy": "context-relay"}) == "coder"


@pytest.mark.parametrize("other", ["simple-shuffle", "least-busy"])
def test_the_strategy_changes_away_and_back(view, build, other):
    router = build(routing_strategy="context-relay")
    router.update_settings(routing_strategy=other)
    assert strategy.combo_names(view(router)) == [] and router.get_settings()["routing_strategy"] == other
    router.update_settings(routing_strategy="context-relay")
    router.update_settings(num_retries=5)
    assert strategy.combo_names(view(router)) == ["coder", "chat"]


def test_saving_the_settings_as_they_were_shown_changes_nothing(view, build):
    router = build(routing_groups=[group("ours", "coder", "context-relay"), group("busy", "chat", "least-busy")])
    shown = router.get_settings()
    router.update_settings(**shown)
    assert [each["routing_strategy"] for each in shown["routing_groups"]] == ["context-relay", "least-busy"]
    assert router.get_settings() == shown and strategy.combo_names(view(router)) == ["coder", "ours"]


def test_groups_are_added_and_removed_and_a_refused_change_leaves_them(view, build):
    router = build()
    router.update_settings(routing_groups=[group("ours", "chat", "context-relay")])
    with pytest.raises(ValueError, match="nonsense"):
        router.update_settings(routing_groups=[group("ours", "chat", "nonsense")])
    assert strategy.combo_names(view(router)) == ["chat", "ours"]
    router.update_settings(routing_groups=[])
    assert strategy.combo_names(view(router)) == []


def test_the_proxys_own_validation_of_groups_accepts_the_name(view):
    (parsed,) = import_module(releases.routing_groups_module()).parse_routing_groups(
        [group("ours", "coder", "context-relay")]
    )
    assert parsed.routing_strategy == "context-relay"
