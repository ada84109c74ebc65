"""An operator's orders. Each is given to one proxy, and obeyed by the other."""

from tests.support.deployment import kinds
from tests.support.operating import BEHIND_A_GATEWAY, combo_status, states, stored_text
from tests.support.rig import ALICE, BOB, HANDOFF, Account, combo, eventually, on, proxy, two_proxies

pytestmark = two_proxies


def order(rig, route, **body):
    return rig.admin(route, body, proxy=1).raise_for_status().json()


def test_reset_disable_and_enable_hold_on_every_worker_and_are_reported(rig):
    rig.set("a", used=1)
    assert rig.conversation().say().account == "b"
    rig.set("a", used=0.1)
    for name, serving in [("reset", "a"), ("disable", "b"), ("enable", "a")]:
        order(rig, name, account=rig.id("a"))
        assert states(rig)[0] == ("disabled" if name == "disable" else "ready")
        assert rig.conversation(session=name).say().account == serving

    orders = [event for event in rig.admin("events").json()["events"] if event["kind"] == "order"][:3]
    assert [event["account"] for event in orders] == [rig.id("a")] * 3 and "enabled" in orders[0]["reason"]


@combo(a=Account(info={"context_relay": {"quota": {"requests": 1, "window": "1h"}}}), b=Account())
def test_reset_clears_a_declared_quota_and_frees_the_recheck(rig):
    assert [rig.conversation(session=name).say().account for name in ("one", "two")] == ["a", "b"]
    claim = f"context_relay:lock:{{accounts}}:recheck:{rig.id('a')}"
    rig.redis.set(claim, 1, ex=900)
    order(rig, "reset", account=rig.id("a"))
    assert not rig.redis.exists(claim) and rig.conversation(session="three").say().account == "a"


def test_use_moves_a_combo_while_the_account_can_serve_until_it_is_undone(rig):
    talk = rig.conversation()
    assert talk.say().account == "a"
    order(rig, "use", combo=rig.name, account=rig.id("c"))
    reply = talk.say()
    assert (reply.account, "switched" in reply.actions) == ("c", True) and "operator" in reply.reason
    assert combo_status(rig)["serving"] == [combo_status(rig)["preferred"]] == [rig.id("c")]

    order(rig, "disable", account=rig.id("c"))
    assert talk.say().account == "a"
    order(rig, "enable", account=rig.id("c"))
    order(rig, "use", combo=rig.name, account=None)
    assert rig.conversation(session="new").say().account == "a"


@combo(a=Account(), b=Account(window=12_000))
def test_moving_one_session_compacts_first_on_its_current_account(rig):
    talk = rig.conversation(session=rig.name)
    facts = talk.work(20)
    assert talk.say().account == "a"
    order(rig, "use", combo=rig.name, account=rig.id("b"), session=rig.name)

    reply = talk.say()
    assert reply.account == "b" and {"switched", "compacted"} <= set(reply.actions)
    assert all(fact in rig.last().text for fact in facts)
    assert rig.summaries("a") and not rig.summaries("b") and not rig.refusals()
    assert rig.conversation(session="other").say().account == "a"
    assert rig.admin(f"explain?session={rig.name}").json()["preferred"] == {rig.name: rig.id("b")}
    order(rig, "use", combo=rig.name, account=None, session=rig.name)
    assert rig.admin(f"explain?session={rig.name}").json()["preferred"] == {}


def test_a_session_without_an_id_can_be_explained_but_not_steered_alone(rig):
    talk = rig.conversation(session=None)
    talk.say()
    talk.say()
    session = eventually(lambda: rig.admin(f"sessions?combo={rig.name}").json()["sessions"])[0]["session"]
    assert rig.admin(f"explain?session={session}").json()["account"] == rig.id("a")
    reply = rig.admin("use", {"combo": rig.name, "account": rig.id("b"), "session": session})
    assert reply.status_code == 400 and "cannot be steered alone" in reply.json()["detail"]


@combo(a=Account(params={"order": 1}), b=Account(params={"order": 2}), settings={"mode": "observe"})
def test_observe_changes_nothing_and_says_what_it_would_do_until_it_is_switched_on(rig):
    talk = rig.conversation()
    for used in (0.9, 0.97):
        rig.set("a", used=used)
        assert talk.say().account == talk.say().account == "a"
    assert not rig.summaries() and not rig.handoffs() and all(HANDOFF not in call.text for call in rig.calls())
    assert rig.admin(f"events?combo={rig.name}").json()["events"][0]["would_use"] == rig.id("b")
    assert states(rig) == ["draining", "ready"]
    assert "observe" in order(rig, "use", combo=rig.name, account=rig.id("b"))["message"]
    assert "observe" in order(rig, "disable", account=rig.id("a"))["message"]
    assert talk.say().account == "a"
    order(rig, "use", combo=rig.name, account=None)
    order(rig, "enable", account=rig.id("a"))

    order(rig, "mode", mode="on", combo=rig.name)
    assert talk.say().account == "b"
    order(rig, "mode", mode=None, combo=rig.name)
    assert talk.say().account == "a"


@proxy(BEHIND_A_GATEWAY)
def test_a_mode_for_all_replaces_those_for_single_combos(rig):
    order(rig, "mode", mode="on", combo=rig.name)
    try:
        order(rig, "mode", mode="Observe")
        assert {one["mode"] for one in rig.admin("status").json()["combos"]} == {"observe"}
        order(rig, "mode", mode="on", combo=rig.name)
        assert combo_status(rig)["mode"] == "on"
        assert "every combo, which is mode observe" in order(rig, "mode", mode=None, combo=rig.name)["message"]
    finally:
        order(rig, "mode", mode=None)
    assert {one["mode"] for one in rig.admin("status").json()["combos"]} == {"on"}


@on("responses")
@combo(a=Account(), b=Account(window=12_000))
def test_forget_leaves_no_trace_of_a_session_for_any_caller_and_spares_the_others(rig):
    session, secret = f"private-{rig.name}", f"SECRET-{rig.name}"
    rig.with_handoff(session=f"{session}-2")
    rig.conversation(session=session, key=BOB).say(secret)
    talk = rig.conversation(session=session).user(secret).assistant("Noted.")
    talk.work(20)
    talk.say()
    expected = ["compaction", "handoff", "handoff", "turn", "turn"]
    eventually(lambda: sorted(e["kind"] for e in rig.admin(f"events?session={session}").json()["events"]) == expected)
    order(rig, "use", combo=rig.name, account=rig.id("b"), session=session)
    eventually(lambda: not any(session in key for key in rig.redis.scan_iter("context_relay:lock:*")))
    assert secret in stored_text(rig.redis)

    assert order(rig, "forget", session=session)["deleted"] > 10
    left = stored_text(rig.redis).replace(f"{session}-2", "spared")
    assert session not in left and secret not in left
    assert [handoff["sessionId"] for handoff in rig.handoffs()] == [f"{session}-2"]
    assert len(rig.admin(f"events?session={session}-2").json()["events"]) == 2
    assert rig.admin(f"explain?session={session}").status_code == 404


@on("responses")
@combo(a=Account(), b=Account(window=12_000))
def test_forgetting_one_caller_spares_every_key_of_another_with_the_same_id(rig):
    def use_it(key, secret):
        talk = rig.conversation(session=rig.name, key=key).user(secret).assistant("Noted.")
        talk.work(20)
        talk.say()
        caller = eventually(lambda: rig.admin(f"explain?session={rig.name}").json().get("caller"))
        events = f"events?session={rig.name}&caller={caller}"
        eventually(lambda: {"handoff", "compaction"} <= {e["kind"] for e in rig.admin(events).json()["events"]})
        return caller

    def keys_of(caller):
        index = rig.redis.zrange(f"context_relay:index:{{{rig.name}}}", 0, -1)
        return {key for key in index if caller in key and " " not in key and rig.redis.exists(key)}

    rig.set("a", used=0.9)
    alice, bob = use_it(ALICE, f"FIRST-{rig.name}"), use_it(BOB, f"SECOND-{rig.name}")
    forgotten, spared = keys_of(alice), keys_of(bob)
    assert kinds(forgotten) == kinds(spared) >= {"session", "handoff", "compaction", "chain", "response"}

    order(rig, "forget", session=rig.name, combo=rig.name, caller=alice)
    assert not rig.redis.exists(*forgotten) and keys_of(bob) == spared
    assert f"FIRST-{rig.name}" not in stored_text(rig.redis) and f"SECOND-{rig.name}" in stored_text(rig.redis)
    assert [one["caller"] for one in rig.admin(f"handoffs?session={rig.name}").json()["handoffs"]] == [bob]
