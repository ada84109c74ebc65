import hashlib

import pytest

from litellm_context_relay.proxy.http.caller import caller_of


def test_a_key_has_the_digest_that_stored_sessions_are_found_by():
    metadata = {"user_api_key_hash": "abc123", "user_api_key_user_id": "one"}
    assert caller_of(metadata, {"authorization": "Bearer sk-1"}) == hashlib.sha256(b"abc123").hexdigest()[:16]


def test_a_key_a_user_and_a_token_of_one_name_are_three_callers():
    callers = {
        caller_of({"user_api_key_hash": "one"}, {}),
        caller_of({"user_api_key_user_id": "one"}, {}),
        caller_of({}, {"authorization": "Bearer one"}),
    }
    assert len(callers - {None}) == 3


def test_a_token_is_the_same_caller_in_either_header():
    assert caller_of({}, {"authorization": "Bearer one"}) == caller_of({}, {"x-api-key": "one"})


@pytest.mark.parametrize("headers", [{}, {"authorization": "Bearer "}, {"x-api-key": " "}])
def test_a_request_with_no_identity_has_no_caller(headers):
    assert caller_of({"user_api_key_hash": None, "user_api_key": None}, headers) is None
