"""What happens to a request and to its account when the account fails, and when all are out."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.rig import (
    Account,
    combo,
    eventually,
    every_api,
    provider_error,
    streamed,
    streamed_or_not,
    throttled,
    two_proxies,
)

BAD_KEY = provider_error(401, "Incorrect API key provided.", code="invalid_api_key")
BROKEN = provider_error(500, "Something went wrong.")


@two_proxies
@every_api
@streamed_or_not
@combo(**{name: Account(params={"order": order}) for order, name in enumerate("abcdef", 1)})
def test_one_request_goes_through_every_failing_account_once_and_all_workers_learn(rig):
    rig.set("a", used=1)
    for name, error in zip("bcde", (BAD_KEY, provider_error(403, "Forbidden."), throttled(60), BROKEN), strict=True):
        rig.set(name, error=error)
    reply = rig.conversation().say()
    assert reply.account == "f" and rig.tried() == "a b c d e f"
    assert reply.headers["x-context-relay-account"] == rig.id("f")
    assert rig.conversation(1, session="other").say("Another job.").account == "f"
    assert [len(rig.calls(name)) for name in "abcd"] == [1, 1, 2, 1], "a bare 403 proves nothing about its account"


@two_proxies
@pytest.mark.parametrize(
    ("api", "state", "wait"),
    [
        pytest.param("responses", {"used": 1, "resets_in": 7200}, 7200, id="codex"),
        pytest.param("messages", {"used": 1, "resets_in": 7200}, 7200, id="subscription"),
        pytest.param("chat", {"used": 1, "resets_in": 7200, "dialect": "daily"}, 7200, id="daily"),
        pytest.param("chat", {"used": 1, "dialect": "openai"}, 300, id="insufficient-quota"),
        pytest.param("messages", {"used": 1, "dialect": "anthropic"}, 300, id="no-credit-as-400"),
        pytest.param("messages", {"error": provider_error(400, "This organization has been disabled.")}, 300, id="org"),
        pytest.param("chat", {"error": BAD_KEY}, 300, id="bad-key"),
        pytest.param("chat", {"error": throttled(55)}, 55, id="rate-limit"),
    ],
)
@combo(a=Account())
def test_an_account_cools_until_its_stated_reset_or_else_five_minutes(rig, state, wait):
    rig.set("a", **state)
    for reply in (rig.conversation().say(), rig.conversation(1).say()):
        assert reply.status == 429 and wait - 20 <= int(reply.headers["retry-after"]) <= wait + 5
    assert rig.tried() == "a"


@two_proxies
@every_api
@streamed_or_not
def test_with_every_account_out_the_429_gives_each_reason_and_the_earliest_reset(rig, api):
    rig.set("a", used=1, resets_in=5000)
    rig.set("b", error=BAD_KEY)
    rig.set("c", used=1, resets_in=200)
    first, again = rig.conversation().say(), rig.conversation(1).say()
    for reply in (first, again):
        assert reply.status == 429 and 180 <= int(reply.headers["retry-after"]) <= 205
        assert all(rig.id(name) in reply.error_fields["message"] for name in "abc") and reply.reason
    assert rig.tried() == "a b c" and "x-context-relay-account" not in again.headers
    if api == "responses":
        assert again.error_fields["type"] == "usage_limit_reached"
        assert again.error_fields["resets_at"] == pytest.approx(time.time() + 200, abs=20)


@pytest.mark.parametrize(("api", "stream"), [("chat", False), ("messages", True)])
@combo(a=Account(state={"used": 1}), b=Account(state={"error": throttled(1), "times": 1}))
def test_a_request_is_held_for_an_account_that_is_about_to_come_back(rig):
    reply = rig.conversation().say()
    assert reply.account == "b" and "waited" in reply.actions and rig.tried() == "a b b"


@every_api
@combo(
    a=Account(state={"error": throttled(5), "times": 1}),
    spare=Account(group="spare"),
    config={"router_settings": {"fallbacks": [{"{combo}": ["{combo}-spare"]}]}},
)
def test_the_operators_fallbacks_are_tried_before_a_request_is_held(rig):
    reply = rig.conversation().say()
    assert reply.account == "spare" and reply.actions == {"fallback"} and rig.tried() == "a spare"


@every_api
@combo(**{name: Account(params={"order": order}) for order, name in enumerate("abc", 1)})
def test_a_bad_request_gets_one_second_opinion_and_then_the_first_accounts_own_error(rig):
    for name in "abc":
        rig.set(name, error=provider_error(400, f"Tenant {name} forbids this."), when="ODD")
    refused = rig.conversation().say("ODD")
    assert refused.status == 400 and "Tenant a" in refused.error and rig.tried() == "a b"
    assert refused.headers["x-context-relay-account"] == rig.id("a")
    assert "Tenant b forbids this." in rig.admin(f"events?combo={rig.name}").text
    assert rig.conversation(session="other").say().account == "a"


def test_a_refusal_of_policy_is_not_shopped_around(rig):
    rig.set("a", error=provider_error(400, "Rejected by the safety system.", code="content_policy_violation"), times=1)
    talk = rig.conversation()
    assert [talk.say().status, talk.say().status] == [400, 200] and rig.tried() == "a a"


def test_the_callers_own_timeout_ends_the_request_and_cools_nothing(rig):
    rig.set("a", fault="hang", times=1)
    talk = rig.conversation()
    talk.fields["timeout"] = 0.5
    assert talk.say().status == 408
    assert rig.conversation().say().account == "a" and rig.tried() == "a a"


@streamed
def test_a_client_that_leaves_cools_nothing(rig):
    rig.set("a", fault="stall", times=1)
    rig.conversation().user("Begin.").send(leave_at_first_text=True)
    eventually(lambda: rig.last().ended)
    assert rig.conversation(session="other").say().account == "a"


@combo(a=Account(state={"error": BROKEN, "times": 1}), b=Account(state={"error": BROKEN, "times": 1}))
def test_only_the_last_account_is_retried_after_a_server_error(rig):
    assert rig.conversation().say().account == "b" and rig.tried() == "a b b"


@combo(a=Account(state={"error": BROKEN, "times": 1}))
def test_the_last_account_returns_its_own_server_error_and_stays_usable(rig):
    talk = rig.conversation(num_retries=0)
    failed = talk.say()
    assert failed.status == 500 and "Something went wrong" in failed.error
    reply = talk.say()
    assert reply.account == "a" and not reply.actions


@every_api
@streamed
@pytest.mark.parametrize("upstream", ["chat", "messages", "bridge"])
@pytest.mark.parametrize("fault", ["early", "empty"])
def test_a_stream_that_fails_before_its_content_moves_on_unseen(rig, upstream, fault):
    rig.set("a", fault=fault)
    reply = rig.conversation().say()
    assert reply.account == "b" and rig.tried() == "a b"
    assert reply.headers["x-context-relay-account"] == rig.id("b")
    opened = [event for event in reply.events if event.get("type") in ("message_start", "response.created")]
    assert len(opened) <= 1 and "server_error" not in json.dumps(reply.events)


@combo(a=Account(params={"max_parallel_requests": 1}), b=Account())
def test_at_litellms_own_limit_the_request_moves_but_the_session_does_not(rig):
    talk = rig.conversation()
    assert talk.say("Begin.").account == "a"
    rig.set("a", fault="hang", times=1)
    with ThreadPoolExecutor() as pool:
        holder = pool.submit(rig.conversation(session="other").say, "Another job.")
        eventually(lambda: len(rig.calls()) == 2)
        try:
            assert talk.say().account == "b"
        finally:
            rig.set("a", fault=None)
        assert holder.result().account == "a"
    assert talk.say().account == "a"


def test_a_request_above_a_whole_minutes_allowance_moves_on_and_cools_nothing(rig):
    message = "Request too large for model on tokens per minute (TPM): Limit 6000, Requested 8100."
    rig.set("a", error=provider_error(413, message, code="rate_limit_exceeded"), times=1)
    talk = rig.conversation()
    talk.work(8)
    assert talk.say().account == "b"
    assert rig.conversation(session="small").say("A small job.").account == "a"
