"""Several `chatgpt/` logins in two proxies that have no default login."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from tests.support.deployment import ESTABLISHED
from tests.support.issuer import claims_of, write_login
from tests.support.operating import combo_status
from tests.support.rig import (
    ADMIN,
    APIS,
    Account,
    combo,
    eventually,
    every_api,
    provider_error,
    proxy,
    streamed,
    streamed_or_not,
    two_proxies,
)

pytestmark = two_proxies

MODEL = "chatgpt/gpt-5.4"
EXPIRED = provider_error(401, "Your token has expired.", code="token_expired")


def login(name):
    return Account(model=MODEL, info={"context_relay": {"token_dir": f"logins/{{combo}}/{name}"}})


two_logins = combo(a=login("a"), b=login("b"))
PLAIN = Account(model=MODEL, group="plain", params={"api_key": None})  # newer releases would send a key


def sign_in(rig, *names, **options):
    for name in names:
        write_login(rig.fleet.folder / "logins" / rig.name / name, rig.id(name), **options)


def token_of(call):
    return claims_of(call.headers["authorization"].removeprefix("Bearer "))


def status_of(rig, name, proxy=0):
    return next(account for account in combo_status(rig, proxy=proxy)["accounts"] if account["id"] == rig.id(name))


@two_logins
@every_api
@streamed_or_not
def test_a_spent_login_hands_over_to_the_next(rig):
    sign_in(rig, "a", "b")
    talk = rig.conversation()
    assert talk.say().account == "a"
    rig.set("a", used=1)
    assert talk.say().account == "b"
    assert [token_of(call)["sub"] for call in rig.calls()] == [rig.id(name) for name in "aab"]


@combo(a=replace(login("a"), params={"weight": 1}), b=replace(login("b"), params={"weight": 1}))
def test_tokens_never_mix_under_load(rig):
    sign_in(rig, "a", "b")
    rig.set("a", "b", delay=0.05)

    def turn(n):
        return rig.conversation(n, api=APIS[n % 3], stream=n % 4 < 2, session=f"s{n}").say(f"Job {n}.")

    with ThreadPoolExecutor(20) as pool:
        replies = list(pool.map(turn, range(72)))
    assert {reply.account for reply in replies} == {"a", "b"}
    assert all(reply.headers["x-context-relay-account"] == rig.id(reply.account) for reply in replies)
    assert all(token_of(call)["sub"] == call.headers["chatgpt-account-id"] for call in rig.log())


@two_logins
@every_api
@pytest.mark.parametrize("blocks", [False, True], ids=["string", "blocks"])
def test_system_text_arrives_but_never_as_a_system_item(rig, blocks):
    sign_in(rig, "a")
    kind = "input_text" if rig.api == "responses" else "text"
    system = [{"type": kind, "text": "RULE-one"}] if blocks else "RULE-one"
    talk = rig.conversation(system=None if rig.api == "responses" else system)
    if rig.api == "responses":
        talk.items.append({"role": "system", "content": system})
    assert talk.say().account == "a"
    assert "RULE-one" in rig.last().text and all(item.get("role") != "system" for item in rig.last().body["input"])


@two_logins
@every_api
@streamed_or_not
def test_a_handoff_is_written_by_one_login_and_read_by_the_next(rig):
    sign_in(rig, "a", "b")
    talk = rig.with_handoff(system=[{"type": "text", "text": "Be brief."}] if rig.api == "messages" else "Be brief.")
    rig.set("a", used=1)
    assert talk.say().account == "b" and "<context_handoff>" in rig.last().text
    assert [token_of(call)["sub"] for call in rig.summaries()] == [rig.id("a")]
    eventually(lambda: not rig.handoffs())


@two_logins
@every_api
@streamed_or_not
def test_a_stream_that_fails_before_its_content_moves_on(rig):
    sign_in(rig, "a", "b")
    rig.set("a", fault="early")
    assert rig.conversation().say().account == "b" and rig.tried() == "a b"


@combo(a=login("a"), b=replace(login("b"), group="plain"))
@streamed
def test_parallel_tool_calls_reach_a_chat_client_as_they_do_without_the_relay(rig):
    sign_in(rig, "a", "b")
    reply = {"tool_calls": [{"name": "read_file", "arguments": {"path": path}, "id": f"call_{path}"} for path in "xy"]}
    rig.script("ab", reply, reply)
    relayed, stock = (rig.conversation(model=model).say().output for model in (rig.name, f"{rig.name}-plain"))
    assert relayed == stock and [call["id"] for call in relayed[0]["tool_calls"]] == ["call_x", "call_y"]


@two_logins
def test_an_expired_token_is_refreshed_once_while_both_proxies_go_on_serving(rig, issuer):
    sign_in(rig, "a", life=-5)
    issuer.open.clear()
    with ThreadPoolExecutor(8) as pool:
        try:
            turns = [pool.submit(rig.conversation(n, session=f"s{n}").say) for n in range(8)]
            eventually(lambda: issuer.refreshes_of(rig.id("a")))
            assert all(rig.admin(f"status?combo={rig.name}", proxy=n).is_success for n in (0, 1))
        finally:
            issuer.open.set()
    assert {turn.result().account for turn in turns} == {"a"} and issuer.refreshes_of(rig.id("a")) == 1
    assert {token_of(call)["serial"] for call in rig.calls()} == {1}


@two_logins
@every_api
def test_a_401_gets_one_refresh(rig):
    sign_in(rig, "a", "b")
    rig.set("a", error=EXPIRED, times=1)
    assert rig.conversation().say().account == "a"
    assert [token_of(call)["serial"] for call in rig.calls()] == [0, 1]


@two_logins
def test_a_second_401_kills_the_login_on_every_proxy(rig, issuer):
    sign_in(rig, "a", "b")
    rig.set("a", error=EXPIRED)
    assert rig.conversation().say().account == rig.conversation(1, session="other").say().account == "b"
    assert rig.tried() == "a a b b" and issuer.refreshes_of(rig.id("a")) == 1
    assert status_of(rig, "a", proxy=1)["state"] == "missing_credentials"


@two_logins
def test_a_dead_login_is_skipped_until_a_new_one_takes_its_place(rig, issuer):
    sign_in(rig, "b")
    assert status_of(rig, "a")["state"] == "missing_credentials"
    sign_in(rig, "a", life=-5)
    issuer.answers[rig.id("a")] = 401, {"error": {"code": "refresh_token_expired"}}, {}
    assert rig.conversation().say().account == "b"
    assert status_of(rig, "a", proxy=1)["state"] == "missing_credentials"
    sign_in(rig, "a", serial=50)
    assert rig.conversation(1, session="other").say("Another job.").account == "a"
    assert set(issuer.paths) == {"/oauth/token"} and f"{rig.id('a')}/0" not in rig.output()


@two_logins
def test_trouble_at_the_issuer_moves_the_request_on_and_kills_nothing(rig, issuer):
    sign_in(rig, "a", life=-5)
    sign_in(rig, "b")
    issuer.answers[rig.id("a")] = 503, {}, {}
    assert rig.conversation().say().account == "b"
    assert status_of(rig, "a")["state"] != "missing_credentials"


@two_logins
@every_api
@streamed_or_not
def test_an_overflow_inside_the_stream_moves_the_request_and_cools_nothing(rig):
    sign_in(rig, "a", "b")
    rig.set("a", window=1000)
    assert rig.conversation().say("Read this. " * 500).account == "b"
    assert status_of(rig, "a")["state"] == "ready"
    rig.set("a", window=400_000)
    assert rig.conversation(session="other").say("Another job.").account == "a"


@two_logins
def test_usage_is_polled_when_replies_report_none(rig):
    sign_in(rig, "a")
    rig.set("a", used=0.4, headers={})
    assert rig.conversation().say().account == "a"
    assert eventually(lambda: status_of(rig, "a")["used"]) == 0.4


@combo(a=login("a"), b=replace(login("b"), group="plain"), settings={"mode": "observe"})
@every_api
@streamed_or_not
def test_calls_that_the_relay_does_not_make_use_their_own_login(rig):
    sign_in(rig, "a", "b")
    models = [rig.name, f"{rig.name}-plain", rig.id("b")]
    assert [rig.conversation(model=model).say().account for model in models] == ["a", "b", "b"]


@two_logins
def test_a_health_check_uses_each_accounts_own_login(rig):
    sign_in(rig, "a")
    headers = {"authorization": f"Bearer {ADMIN}"}
    health = rig.http.get(f"{rig.url()}/health", params={"model": rig.name}, headers=headers).json()
    assert (health["healthy_count"], health["unhealthy_count"]) == (1, 1), health
    assert [token_of(call)["sub"] for call in rig.log()] == [rig.id("a")]


@combo(a=login("a"), b=PLAIN)
def test_with_no_login_at_all_a_plain_deployment_is_refused_as_stock_refuses_it(rig):
    sign_in(rig, "a")
    # Older releases drop the deployment at start, and newer ones look for the login when it is called.
    assert rig.conversation(model=f"{rig.name}-plain").say().status in (400, 401) and rig.log() == []


@proxy(ESTABLISHED)
@combo(a=login("a"), b=Account(model=MODEL), c=PLAIN)
@every_api
def test_a_deployment_without_a_token_dir_uses_the_default_login(rig):
    sign_in(rig, "a")
    talk = rig.conversation()
    assert talk.say().account == "a"
    rig.set("a", used=1)
    assert talk.say().account == rig.conversation(model=f"{rig.name}-plain", api="chat").say().account == "default"
