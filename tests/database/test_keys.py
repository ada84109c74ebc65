"""Virtual keys and teams: what they may reach, what they pay for, and what the spend log says of them."""

import pytest

from tests.support.conversation import prose
from tests.support.rig import eventually, every_api, streamed_or_not


@pytest.mark.parametrize("fields", [{}, {"key_type": "llm_api"}], ids=["default", "llm_api"])
def test_a_key_may_ask_about_its_own_session_and_nothing_else(rig, fields):
    rig.add("a")
    mine, other = rig.new_key(**fields), rig.new_key(**fields)
    rig.conversation(key=mine, session="job").say()
    assert eventually(lambda: rig.admin("me?session=job", key=mine).json().get("account")) == rig.id("a")
    assert rig.admin("me?session=job", key=other).status_code == 404
    assert rig.admin("status", key=mine).status_code in (401, 403)


def test_a_keys_own_strategy_reaches_no_disabled_account(rig):
    rig.add("a", params={"order": 1})
    rig.add("b", params={"order": 2})
    rig.manage("POST", "/context-relay/disable", account=rig.id("a"))
    key = rig.new_key(router_settings={"routing_strategy": "least-busy"})
    assert rig.conversation(key=key).say().account == "b" and rig.tried() == "b"


def test_a_reserve_is_open_to_the_team_of_that_alias_and_not_to_a_key_of_it(rig):
    rig.add("a", info={"context_relay": {"reserve": {"share": "20%", "for": [rig.name]}}})
    rig.add("b")
    member, namesake = rig.new_key(team_id=rig.new_team(team_alias=rig.name)), rig.new_key(key_alias=rig.name)
    rig.set("a", used=0.81)
    assert [rig.conversation(key=key).say().account for key in (member, namesake, member)] == ["a", "b", "a"]


def key_with_budget(rig, owner, budget):
    if owner == "team":
        return rig.new_key(team_id=rig.new_team(max_budget=budget))
    if owner == "user":
        return rig.new_key(user_id=rig.manage("POST", "/user/new", max_budget=budget)["user_id"])
    return rig.new_key(max_budget=budget)


@pytest.mark.parametrize("owner", ["key", "team", "user"])
def test_a_handoff_is_billed_to_a_budget_unless_the_turn_has_spent_it(rig, owner):
    rig.add("a")
    rig.set("a", used=0.9)
    # The larger budget is below the turn's highest possible cost, all of which LiteLLM reserves while it runs.
    spent, ample = key_with_budget(rig, owner, 0.0005), key_with_budget(rig, owner, 0.05)
    assert rig.conversation(key=spent).say(f"FACT-spent {prose(1000)}").account == "a"
    eventually(lambda: rig.spend_rows(spent))
    assert rig.conversation(key=ample).say(f"FACT-ample {prose(1000)}").account == "a"
    (row,) = eventually(lambda: rig.spend_rows(ample, summaries=True))
    assert row["spend"] > 0 and ["FACT-ample" in call.text for call in rig.summaries()] == [True]


@every_api
@streamed_or_not
def test_the_spend_log_says_what_was_done_beside_the_keys_own_notes(rig):
    rig.add("a")
    rig.add("b", window=12_000)
    rig.set("a", used=1)
    key = rig.new_key(metadata={"spend_logs_metadata": {"project": "loader"}})
    talk = rig.conversation(key=key)
    talk.work(20)
    reply = talk.say()
    (row,) = eventually(lambda: [row for row in rig.spend_rows(key) if row["status"] == "success"])
    notes = row["metadata"]["spend_logs_metadata"]
    note = notes["context_relay"]
    assert notes["project"] == "loader" and note["account"] == rig.id("b") and rig.id("a") in note["reason"]
    assert set(note["action"].split(",")) == reply.actions >= {"compacted"}
    assert note["tokens_before"] > 12_000 > note["tokens_after"]


@every_api
def test_the_spend_log_says_why_a_request_was_refused(rig):
    rig.add("a")
    rig.set("a", used=1)
    key = rig.new_key()
    assert rig.conversation(key=key).say().status == 429
    (row,) = eventually(lambda: rig.spend_rows(key))
    assert rig.id("a") in row["metadata"]["spend_logs_metadata"]["context_relay"]["reason"]
