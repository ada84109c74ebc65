"""Which account serves: eligibility, priority, quota readings, and going back."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from litellm_context_relay.demo.simulator.control import key_for
from tests.support.conversation import READ_TOOL
from tests.support.rig import BOB, Account, combo, eventually, every_api, on, streamed, streamed_or_not, two_proxies

PICTURE = [{"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0KGgo="}}]


def newcomer(rig, name, proxy=0):
    """The account that a new session starts on."""
    return rig.conversation(proxy, session=name).say(f"Start on {name}.").account


@every_api
@streamed_or_not
@combo(a=Account(state={"used": 0.7}), b=Account(), plain=Account(group="plain"))
def test_an_ordinary_request_goes_upstream_as_stock_litellm_sends_it(rig):
    replies = []
    for model in (rig.name, f"{rig.name}-plain"):
        talk = rig.conversation(model=model)
        talk.work(2, said=20, read=20)
        replies.append(talk.say())
    relayed, stock = replies
    assert (relayed.account, stock.account) == ("a", "plain")
    assert rig.calls("a")[0].body == rig.calls("plain")[0].body
    assert relayed.headers["x-context-relay-account"] == rig.id("a") and not relayed.actions
    assert not [name for name in stock.headers if name.startswith("x-context-relay")]


@combo(a=Account(params={"order": 3}), b=Account(params={"order": 2}), c=Account(params={"order": 2}))
def test_priority_is_order_and_then_position(rig):
    served = []
    for name in "xyz":
        served.append(newcomer(rig, name))
        rig.set(served[-1], used=1)
    assert served == ["b", "c", "a"]


@two_proxies
@combo(
    a=Account(params={"order": 1, "weight": 3}),
    b=Account(params={"order": 1, "weight": 2}),
    c=Account(params={"order": 1, "weight": 0}),
    d=Account(params={"order": 2, "weight": 9}),
)
def test_weighted_accounts_share_new_sessions_and_keep_them(rig):
    def two_turns(n):
        talk = rig.conversation(n, session=f"job-{n}")
        return talk.say(f"Start job {n}.").account, talk.say().account

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(two_turns, range(24))) == {("a", "a"), ("b", "b")}


@two_proxies
@every_api
@streamed
@pytest.mark.parametrize("upstream", ["chat", "messages", "bridge"])
def test_a_session_leaves_an_account_at_the_rotate_threshold_before_any_refusal(rig, upstream):
    talk = rig.conversation()
    rig.set("a", used=0.95)
    assert talk.say().account == "a"
    talk.url = rig.url(1)
    moved, next_turn = talk.say(), talk.say()
    assert rig.tried() == "a b b"
    assert moved.actions == {"switched"} and rig.id("a") in moved.reason
    assert not next_turn.actions


@pytest.mark.parametrize(
    "status",
    [
        pytest.param(200, marks=combo(a=Account()), id="allowed"),
        pytest.param(429, marks=combo(a=Account(info={"context_relay": {"paid_overage": False}})), id="forbidden"),
    ],
)
def test_a_full_account_with_credits_serves_only_under_paid_overage(rig, status):
    rig.set("a", used=1, credits=True)
    talk = rig.conversation()
    assert [talk.say().status, talk.say().status] == [200, status]


@pytest.mark.parametrize(
    ("api", "state", "second"),
    [
        pytest.param("responses", {"used": 0.1, "weekly_used": 0.96}, "b", id="codex-week"),
        pytest.param("messages", {"used": 0.1, "weekly_used": 0.96}, "b", id="subscription-week"),
        pytest.param("chat", {"used": 0.96, "dialect": "daily"}, "b", id="tokens-a-day"),
        pytest.param("chat", {"used": 0.99, "dialect": "openai"}, "a", id="openai-minute"),
        pytest.param("messages", {"used": 0.99, "dialect": "anthropic"}, "a", id="anthropic-minute"),
        pytest.param("responses", {"used": 0.99, "resets_in": 60}, "a", id="about-to-reset"),
        pytest.param("responses", {"used": 0.01}, "a", id="one-percent"),
        pytest.param("chat", {"used": 0.99, "dialect": "silent"}, "a", id="unknown"),
    ],
)
def test_the_fullest_long_window_governs_and_short_ones_start_no_move(rig, state, second):
    rig.set("a", **state)
    talk = rig.conversation()
    assert [talk.say().account, talk.say().account] == ["a", second]


@on("responses")
@streamed
def test_quota_is_read_from_a_codex_stream_event(rig):
    rig.set("a", used=0.97, quota_event=True)
    talk = rig.conversation()
    assert [talk.say().account, talk.say().account] == ["a", "b"]


@every_api
def test_quota_is_read_from_a_request_that_is_not_logged(rig):
    rig.set("a", used=0.97)
    talk = rig.conversation(**{"no-log": True})
    assert [talk.say().account, talk.say().account] == ["a", "b"]


@two_proxies
@streamed
def test_a_slow_reply_does_not_undo_what_a_later_request_learned(rig):
    rig.set("a", used=0.5, fault="stall", times=1)
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(newcomer, rig, "slow")
        eventually(lambda: any(call.status for call in rig.calls()))
        rig.set("a", used=0.97)
        assert newcomer(rig, "quick", proxy=1) == "a"
        rig.set("a", fault=None)
        assert slow.result() == "a"
    assert newcomer(rig, "third") == "b"


POOLED = Account(
    info={"context_relay": {"quota": {"requests": 4, "window": "1h", "pool": "{combo}"}}}, state={"dialect": "silent"}
)


@two_proxies
@combo(a=POOLED, b=POOLED, c=Account(), settings={"handoff_providers": []})
def test_a_declared_quota_is_counted_across_proxies_and_shared_by_its_pool(rig):
    assert [newcomer(rig, f"job-{n}", proxy=n) for n in range(5)] == ["a", "a", "a", "a", "c"]


@combo(a=Account(params={"api_key": "os.environ/A_KEY_THAT_NOBODY_SET"}), b=Account())
def test_an_account_whose_key_is_unset_is_never_called(rig):
    reply = rig.conversation().say()
    assert rig.tried() == "b" and rig.id("a") in reply.reason and "credentials" in reply.reason


@combo(
    a=Account(model="openai/plain-words", info={"supports_vision": False, "supports_function_calling": False}),
    b=Account(model="openai/nothing-known"),
)
def test_an_account_is_passed_over_only_for_what_it_is_known_to_lack(rig):
    assert rig.conversation(session="picture").say(PICTURE).account == "b"
    assert rig.conversation(session="tools", tools=[READ_TOOL["chat"]]).say("Use a tool.").account == "b"
    assert newcomer(rig, "words") == "a"


def moved_and_a_is_back(rig):
    talk = rig.conversation()
    assert talk.say("Begin.").account == "a"
    rig.set("a", used=1)
    assert talk.say().account == "b"
    rig.set("a", used=0)
    rig.admin("reset", {"account": rig.id("a")}).raise_for_status()
    time.sleep(0.5)  # `return_after` is real time
    return talk


@combo(settings={"return_after": "0.5s"})
def test_a_moved_session_goes_back_at_a_user_turn_and_not_inside_a_tool_loop(rig):
    talk = moved_and_a_is_back(rig)
    assert talk.user("Read it.").tool_call("call_1", "a.py").tool_result("call_1", "x = 1").send().account == "b"
    back = talk.say()
    assert back.account == "a" and "switched" in back.actions


@two_proxies
@combo(settings={"recheck_after": "1s"})
def test_a_cooling_account_is_tried_again_and_a_success_ends_its_cooldown(rig):
    rig.set("a", used=1)
    assert newcomer(rig, "first") == "b"
    rig.set("a", used=0.2)
    names = (f"new-{n}" for n in range(1000))
    eventually(lambda: newcomer(rig, next(names)) == "a")
    assert [newcomer(rig, next(names), proxy) for proxy in (1, 0)] == ["a", "a"]


@pytest.mark.parametrize("used", [0.97, 1])
def test_what_a_key_in_the_body_learns_is_not_held_against_the_shared_account(rig, used):
    rig.set("own", used=used)
    rig.conversation(key=BOB, api_key=key_for(rig.id("own"))).say()
    assert rig.calls()[0].account == "own"
    assert newcomer(rig, "shared") == "a"


@on("messages")
@pytest.mark.parametrize("used", [0.97, 1])
def test_what_a_forwarded_login_learns_is_not_held_against_the_shared_account(rig, used):
    rig.set("own", used=used)
    headers = {"x-litellm-api-key": BOB, "authorization": f"Bearer sk-ant-oat01-{rig.id('own')}"}
    rig.conversation(key=BOB, headers=headers).say()
    assert rig.calls()[0].account == "own"
    assert newcomer(rig, "shared") == "a"


def test_requests_are_served_while_redis_is_frozen_and_it_is_used_again_afterwards(rig):
    talk = rig.conversation()
    rig.set("a", used=1)
    assert talk.say().account == "b"
    with rig.redis_server.frozen():
        replies = [talk.say(), rig.conversation(session="new").say("Another job.")]
    eventually(lambda: "degraded" not in talk.say().actions)
    assert [(reply.account, "degraded" in reply.actions) for reply in replies] == [("b", True)] * 2
    assert len(rig.calls("a")) == 1


def test_all_that_a_conversation_leaves_in_redis_expires_and_holds_no_key(rig):
    talk = rig.with_handoff()
    rig.set("a", used=1)
    keys = rig.redis_keys()
    assert talk.say().account == "b"
    assert {key.split(":")[1] for key in keys} >= {"handoff", "quota"}
    for key in rig.redis_keys():
        read = {"string": rig.redis.get, "hash": rig.redis.hgetall}.get(rig.redis.type(key))
        assert rig.redis.ttl(key) != -1, key
        assert "sk-" not in key + str(read(key) if read else "")
