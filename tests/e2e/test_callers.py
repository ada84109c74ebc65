"""Callers are kept apart however they sign in: with a key, as a user without one, or with a bare token."""

import pytest

from tests.support.rig import HANDOFF, combo, provider_error

NO_KEY = {"api_key": None}
KEYS = {
    "user-one": NO_KEY | {"user_id": "one"},
    "user-one-again": NO_KEY | {"user_id": "one"},
    "user-two": NO_KEY | {"user_id": "two"},
    "token-one": NO_KEY,
    "token-two": NO_KEY,
}


@pytest.mark.parametrize("kind", ["user", "token"])
@combo(keys=KEYS)
def test_a_handoff_reaches_no_other_caller_without_a_key(rig, kind):
    own = rig.with_handoff(key=f"{kind}-one")
    rig.set("a", error=provider_error(500, "The server had an error."))

    assert rig.conversation(key=f"{kind}-two").say("Hello.").account == "b"
    assert HANDOFF not in rig.last().text
    assert own.say("Go on.").account == "b"
    assert HANDOFF in rig.last().text


@combo(keys=KEYS)
def test_a_user_keeps_a_session_when_the_token_is_renewed(rig):
    talk = rig.with_handoff(key="user-one")
    rig.set("a", used=1)
    talk.key = "user-one-again"
    assert talk.say("Go on.").account == "b"
    assert HANDOFF in rig.last().text
