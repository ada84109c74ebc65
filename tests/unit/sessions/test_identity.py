import json

import pytest

from litellm_context_relay.sessions.identity import Identity, identify, stored_name

ID = "11111111-2222-3333-4444-555555555555"


@pytest.mark.parametrize(
    ("headers", "body"),
    [
        ({"x-context-relay-session": ID, "x-session-id": "other"}, {}),
        ({"x-session-id": f" {ID} ", "x-parent-session-id": "parent"}, {}),
        ({"x-claude-code-session-id": ID}, {}),
        ({"session-id": ID, "thread-id": ID}, {"prompt_cache_key": "other"}),
        ({"session_id": ID}, {}),
        ({"x-parent-session-id": "parent", "x-acme-session-id": ID}, {}),
        ({}, {"metadata": {"user_id": json.dumps({"device_id": "d", "session_id": ID})}}),
        ({}, {"metadata": {"user_id": f"user_abc_account__session_{ID}"}}),
        ({}, {"client_metadata": {"session_id": ID, "thread_id": ID}}),
        ({"x-session-id": " "}, {"litellm_session_id": ID}),
    ],
)
def test_the_id_is_found_where_each_client_puts_it(headers, body):
    identity = identify(headers, body)
    assert identity == Identity(ID, has_id=True)


@pytest.mark.parametrize("body", [{}, {"metadata": {"user_id": "alice"}}, {"metadata": 7, "prompt_cache_key": []}])
def test_a_user_is_not_a_session(body):
    assert identify({"x-request-id": ID}, body).session == ""


@pytest.mark.parametrize("header", ["thread-id", "x-claude-code-agent-id"])
def test_a_sub_agent_shares_the_id_but_is_told_apart(header):
    first, second = (identify({"session-id": ID, header: agent}, {}) for agent in ("one", "two"))
    assert first.session == second.session == ID and len({"", first.agent, second.agent}) == 3


@pytest.mark.parametrize("odd", ["x" * 5000, "a:b{c}*", "\ud800", "line\nbreak", "sk-looks-like-a-key"])
def test_an_odd_id_is_hashed_and_can_be_named_either_way(odd):
    session = identify({}, {"prompt_cache_key": odd}).session
    assert session.isascii() and len(session) == 25 and stored_name(odd) == stored_name(session) == session


def test_a_cache_key_names_a_session_but_is_no_id():
    assert identify({}, {"prompt_cache_key": ID}) == Identity(ID, has_id=False)


def test_every_way_of_naming_an_end_user_gives_the_same_one():
    bodies = [{"user": "ann"}, {"safety_identifier": " ann"}, {"metadata": {"user_id": "ann"}}]
    ann = {identify({}, body).end_user for body in bodies} | {identify({}, {"user": "ann"}, "ann").end_user}
    others = {identify({}, {"user": name}, "tenant").end_user for name in ("ann", 7)} | {""}
    assert len(ann) == 1 and len(ann | others) == 4
