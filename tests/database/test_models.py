"""Accounts that an admin adds and edits through LiteLLM's own routes."""

from litellm_context_relay.demo.simulator.control import key_for
from tests.support.rig import eventually, provider_error


def test_an_empty_database_is_no_reason_for_a_warning(company):
    assert "no models yet" in company.first_output and "no model group is a combo" not in company.first_output


def test_the_dashboard_offers_and_describes_the_strategy(rig):
    shown = rig.manage("GET", "/router/settings")
    (field,) = [field for field in shown["fields"] if field["field_name"] == "routing_strategy"]
    assert "context-relay" in field["options"] and "context-relay" in shown["routing_strategy_descriptions"]


def test_priority_is_the_order_of_creation_after_an_edit_and_a_restart(rig):
    for name in "cab":
        rig.add(name)
    rig.edit("c", litellm_params={"timeout": 77})
    assert list(rig.shown()) == list("cab")
    rig.restart()
    assert list(rig.shown()) == list("cab") and rig.conversation().say().account == "c"
    assert f"combo {rig.name}: {', '.join(map(rig.id, 'cab'))}" in rig.output()


def test_a_paused_model_is_shown_as_disabled_until_it_is_resumed(rig):
    rig.add("a")
    rig.add("b")
    rig.edit("a", blocked=True)
    assert rig.shown()["a"]["state"] == "disabled" and rig.conversation(session="one").say().account == "b"
    rig.edit("a", blocked=False)
    assert rig.shown()["a"]["state"] == "ready" and rig.conversation(session="two").say("Hi.").account == "a"


def test_a_mistyped_setting_is_shown_and_the_account_serves_nobody(rig):
    rig.add("a", info={"context_relay": {"resreve": "20%"}})
    shown = rig.shown()["a"]
    assert shown["state"] == "disabled" and "resreve" in shown["reason"] and "reserve" in shown["reason"]
    reply = rig.conversation().say()
    assert reply.status == 429 and "resreve" in reply.error and not rig.calls()


def test_a_new_key_ends_a_cooldown_and_another_edit_does_not(rig):
    rig.add("a")
    rig.add("b")
    rig.set("a", error=provider_error(401, "Incorrect API key provided.", code="invalid_api_key"))
    assert rig.conversation(session="one").say().account == "b"
    rig.edit("a", litellm_params={"timeout": 77})
    assert rig.shown()["a"]["state"] == "cooling_down"
    rig.edit("a", litellm_params={"api_key": key_for(rig.id("renewed"))})
    assert rig.conversation(session="two").say("Hi.").account == "renewed"


def test_a_new_key_in_a_stored_credential_ends_a_cooldown_too(rig):
    def credential(account):
        values = {"api_key": key_for(rig.id(account))}
        return {"credential_name": rig.name, "credential_info": {}, "credential_values": values}

    rig.manage("POST", "/credentials", **credential("a"))
    rig.add("a", params={"api_key": None, "litellm_credential_name": rig.name})
    rig.add("b")
    rig.set("a", used=1)
    assert rig.conversation(session="one").say().account == "b"
    rig.manage("PATCH", f"/credentials/{rig.name}", **credential("renewed"))
    eventually(lambda: rig.shown()["a"]["state"] == "ready")
    assert rig.conversation(session="two").say("Hi.").account == "renewed"
