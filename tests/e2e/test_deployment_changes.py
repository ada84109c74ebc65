"""Accounts and strategy that change in the running router take effect without a restart."""

import pytest

from tests.support.deployment import ESTABLISHED, UNCACHED
from tests.support.operating import combo_status
from tests.support.rig import ADMIN, HANDOFF, Account, combo, proxy

pytestmark = proxy(ESTABLISHED)


def change(rig, **calls):
    rig.http.post(f"{rig.url()}/change-router", json=calls).raise_for_status()


def deployment(rig, name, *, key=None, group=None, info=None, **params):
    usual = {"model": "openai/gpt-4.1", "api_base": f"{rig.control.url}/v1", "api_key": f"sk-sim-{rig.id(key or name)}"}
    fields = {"litellm_params": usual | params, "model_info": {"id": rig.id(name), **(info or {})}}
    return {"deployment": {"model_name": group or rig.name, **fields}}


def is_relayed(rig, model=None):
    reply = rig.conversation(model=model or rig.name, session=None, **UNCACHED).say()
    assert reply.finished
    return "x-context-relay-action" in reply.headers


def newcomer(rig, session):
    return rig.conversation(session=session, **UNCACHED).say(f"The {session} job.").account


@pytest.fixture
def settings(rig):
    """The router's settings as configured, which it gets back after the test."""
    configured = {
        name: rig.fleet.config["router_settings"].get(name) for name in ("routing_strategy", "routing_groups")
    }
    yield configured
    change(rig, update_settings=configured)


@combo(a=Account(), b=Account(), plain=Account(group="plain"))
def test_the_strategy_is_switched_away_and_back_and_the_handoff_waits(rig, settings):
    talk = rig.with_handoff()
    change(rig, update_settings={"routing_strategy": "least-busy"})
    assert not is_relayed(rig) and rig.admin(f"status?combo={rig.name}").status_code == 404
    change(rig, update_settings={"routing_strategy": "context-relay"})
    shown = rig.http.get(f"{rig.url()}/router/settings", headers={"authorization": f"Bearer {ADMIN}"}).json()
    assert shown["current_values"]["routing_strategy"] == "context-relay"
    rig.set("a", used=1)
    assert talk.say().account == "b" and HANDOFF in rig.last().system and not is_relayed(rig, f"{rig.name}-plain")


@combo(a=Account(), plain=Account(group="plain"))
def test_routing_groups_decide_which_groups_are_combos(rig, settings):
    plain = f"{rig.name}-plain"
    groups = [
        {"group_name": "busy", "models": [rig.name], "routing_strategy": "least-busy"},
        {"group_name": "relayed", "models": [plain], "routing_strategy": "context-relay"},
    ]
    change(rig, update_settings={"routing_groups": groups})
    assert (is_relayed(rig), is_relayed(rig, plain), is_relayed(rig, "relayed")) == (False, True, True)
    change(rig, update_settings=settings)
    assert (is_relayed(rig), is_relayed(rig, plain)) == (True, False)


@combo(a=Account())
def test_an_added_account_takes_over_a_session_and_a_deleted_one_lets_go(rig):
    talk = rig.with_handoff()
    change(rig, add_deployment=deployment(rig, "new"))
    assert [account["id"] for account in combo_status(rig)["accounts"]] == [rig.id("a"), rig.id("new")]
    assert talk.say().account == "a"
    change(rig, delete_deployment={"id": rig.id("a")})
    reply = talk.say()
    assert reply.account == "new" and reply.actions == {"switched", "handoff"}
    assert [account["id"] for account in combo_status(rig)["accounts"]] == [rig.id("new")]


@combo(a=Account(), b=Account())
def test_a_changed_window_or_order_holds_from_the_next_request(rig):
    assert newcomer(rig, "first") == "a"
    change(rig, upsert_deployment=deployment(rig, "a", order=2))
    change(rig, upsert_deployment=deployment(rig, "b", order=1))
    assert newcomer(rig, "second") == "b"
    change(rig, upsert_deployment=deployment(rig, "b", order=1, info={"max_input_tokens": 1000}))
    talk = rig.conversation()
    talk.work(2)
    assert talk.say().account == "a" and rig.tried() == "a b a"


@combo(a=Account(), b=Account())
def test_an_edited_account_keeps_its_place(rig):
    change(rig, upsert_deployment=deployment(rig, "a", key="renewed"))
    assert newcomer(rig, "first") == "renewed"


@combo(a=Account(params={"api_key": "os.environ/NOT_SET", "order": 1}), b=Account(params={"order": 2}))
def test_an_account_that_is_given_its_missing_key_serves(rig):
    assert newcomer(rig, "first") == "b"
    change(rig, upsert_deployment=deployment(rig, "a", order=1))
    assert newcomer(rig, "second") == "a"


@combo(a=Account())
def test_a_group_that_is_added_is_a_combo(rig):
    group = f"{rig.name}-added"
    for name in "xy":
        change(rig, add_deployment=deployment(rig, name, group=group))
    rig.set("x", used=1)
    reply = rig.conversation(model=group).say()
    assert reply.account == "y" and rig.id("x") in reply.reason


@combo(a=Account(), b=Account())
def test_an_account_added_with_a_bad_setting_fails_no_request_and_hides_no_status(rig):
    change(rig, add_deployment=deployment(rig, "bad", info={"context_relay": {"qouta": 5}}))
    try:
        assert rig.conversation().say().finished and "qouta" in rig.output()
        assert rig.admin("status").status_code == 200
    finally:
        change(rig, delete_deployment={"id": rig.id("bad")})
