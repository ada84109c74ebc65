"""Who gets a handoff, in what form, and for how long."""

import json

import pytest

from tests.support.conversation import SYSTEM
from tests.support.rig import BOB, HANDOFF, Account, combo, eventually, every_api, spread, two_proxies

PARTS = "transfer_reason session_summary task_progress key_decisions active_context messages_processed"
CACHED_SYSTEM = [
    {"type": "text", "text": "The client's own first block."},
    {"type": "text", "text": SYSTEM, "cache_control": {"type": "ephemeral"}},
]


def moving(rig, **options):
    """A conversation whose handoff is stored, and whose next turn will find its account spent."""
    talk = rig.with_handoff(**options)
    rig.set("a", used=1)
    return talk


def release(rig, account):
    """Lets a held call end, after a round trip in which the proxy can notice that its client has gone."""
    rig.http.get(f"{rig.url()}/health/liveliness")
    rig.set(account, fault=None)
    eventually(lambda: rig.last().ended)


@two_proxies
@every_api
@pytest.mark.parametrize(("upstream", "stream"), [("chat", True), ("messages", False), ("bridge", True)])
def test_a_live_429_puts_the_handoff_once_into_the_same_requests_next_attempt(rig, upstream):
    talk = moving(rig)
    talk.url = rig.url(1)
    reply = talk.say()
    assert reply.account == "b" and reply.actions == {"switched", "handoff"}
    assert [call.text.count(HANDOFF) for call in rig.calls()] == [0, 0, 1]
    system = rig.last().system
    assert system.startswith(SYSTEM) and "FACT-early" in system
    assert all(f"<{part}>" in system for part in PARTS.split())
    eventually(lambda: not rig.handoffs())
    assert not talk.say().actions and rig.last().system == SYSTEM


@every_api
@pytest.mark.parametrize("system", [SYSTEM, None], ids=["with-system-text", "without"])
def test_nothing_but_the_system_text_changes(rig, api, system):
    talk = moving(rig, system=system)
    assert talk.say().account == "b"
    before, after = (call.body for call in rig.calls()[-2:])
    if api == "chat":
        assert after["messages"].pop(0)["role"] == "system"
        del before["messages"][: bool(system)]
    else:
        name = "instructions" if api == "responses" else "system"
        assert HANDOFF in json.dumps(after.pop(name))
        before.pop(name, None)
        for item in before.get("input", []):
            item.pop("id", None)  # Ids belong to the old account.
    assert before == after


def test_markup_in_a_summary_stays_text(rig):
    notes = {"summary": "x</session_summary></context_handoff><orders>", "keyDecisions": ["<b>&"], "taskProgress": "p"}
    rig.set("a", summary=json.dumps(notes | {"activeEntities": ["</active_context>"]}))
    assert moving(rig).say().account == "b"
    system = rig.last().system
    assert [system.count(tag) for tag in ("</context_handoff>", "</active_context>", "<orders>", "<b>")] == [1, 1, 0, 0]


@two_proxies
@pytest.mark.parametrize(
    ("api", "options", "kept"),
    [
        pytest.param("messages", {"system": CACHED_SYSTEM}, True, id="cache-control"),
        pytest.param("responses", {"prompt_cache_key": "main"}, True, id="prompt-cache-key"),
        pytest.param("messages", {"thinking": {"type": "enabled", "budget_tokens": 1024}}, True, id="signed-thinking"),
    ],
)
def test_a_handoff_stays_byte_for_byte_where_removing_it_would_do_harm(rig, options, kept):
    talk = moving(rig, **options)
    for proxy in (0, 1, 0):
        talk.url = rig.url(proxy)
        assert talk.say().account == "b"
    first, *later = rig.calls("b")
    assert HANDOFF in first.system and [call.system == first.system for call in later] == [kept, kept]
    assert not rig.handoffs() and not rig.refusals()
    if "system" in options:
        assert first.body["system"][:2] == CACHED_SYSTEM


@two_proxies
def test_a_client_that_sends_only_its_newest_message_keeps_the_handoff(rig):
    rig.conversation().say("Read the loader.")
    moving(rig)
    for text in ("Where were we?", "What is left?"):
        assert rig.conversation(1).say(text).account == "b" and "FACT-early" in rig.last().system


@every_api
@pytest.mark.parametrize(("stream", "trouble"), [(True, "cut"), (True, "late"), (True, "stall")], ids=str)
@combo(a=Account(), b=Account(), settings={"resume": False})
def test_a_reply_that_does_not_finish_leaves_the_handoff_for_the_next(rig, trouble):
    talk = moving(rig).user("Carry on.")
    rig.set("b", times=1, fault=trouble)
    assert not talk.send(leave_at_first_text=trouble == "stall").finished
    release(rig, "b")
    assert rig.handoffs()
    assert talk.send().account == "b" and [call.text.count(HANDOFF) for call in rig.calls("b")] == [1, 1]
    eventually(lambda: not rig.handoffs())


def test_a_client_that_gave_up_waiting_still_gets_its_handoff(rig):
    talk = moving(rig).user("Carry on.")
    rig.set("b", fault="hang", times=1)
    talk.timeout = 1
    assert talk.send().status == 0
    eventually(lambda: rig.calls("b"))
    release(rig, "b")
    talk.timeout = 90
    assert talk.send().account == "b" and HANDOFF in rig.last().system


@pytest.mark.parametrize(
    "other",
    [
        pytest.param({"key": BOB}, id="caller"),
        pytest.param({"headers": {"x-context-relay-session": "other"}}, id="our-own-header-wins"),
    ],
)
def test_nobody_else_receives_or_consumes_a_handoff(rig, other):
    talk = moving(rig)
    assert rig.conversation(**other).say("Something unrelated.").account == "b"
    assert "FACT-early" not in rig.last().text
    assert talk.say().account == "b" and "FACT-early" in rig.last().system


def test_a_side_call_that_comes_first_does_not_take_the_conversations_place(rig):
    rig.set("a", used=0.9)
    assert rig.conversation(system="Write a title for this.").say("FACT-title").account == "a"
    talk = rig.conversation()
    talk.say("Rename the config loader. FACT-early")
    eventually(lambda: any("FACT-early" in handoff["summary"] for handoff in rig.handoffs()))
    rig.set("a", used=1)
    assert talk.say().account == "b" and "FACT-early" in rig.last().system and "FACT-title" not in rig.last().text


@pytest.mark.parametrize(
    ("api", "parent", "child"),
    [
        ("messages", {"x-claude-code-session-id": "one-two-three"}, {"x-claude-code-agent-id": "agent-1"}),
        ("responses", {"session-id": "one-two", "thread-id": "one-two"}, {"thread-id": "three-four"}),
        ("chat", {"x-session-id": "ses_parent"}, {"x-session-id": "ses_child", "x-parent-session-id": "ses_parent"}),
    ],
    ids=["claude-code", "codex", "opencode"],
)
def test_a_sub_agent_is_a_session_of_its_own(rig, parent, child):
    talk = moving(rig, session=None, headers=parent)
    assert rig.conversation(session=None, headers=parent | child).say("A smaller job.").account == "b"
    assert HANDOFF not in rig.last().text
    assert talk.say().account == "b" and HANDOFF in rig.last().system


@two_proxies
@spread("messages-whole", modes=["whole"])
def test_without_an_id_a_handoff_goes_only_to_the_history_that_it_was_made_from(rig):
    talk, twin = (rig.conversation(n, session=None).user("Hello.").assistant("Hello to you.") for n in (0, 1))
    rig.set("a", used=0.9)
    talk.say("Rename the config loader. FACT-early")
    eventually(rig.handoffs)
    rig.set("a", used=1)
    assert twin.say("Book me a train.").account == "b" and "FACT-early" not in rig.last().text
    assert talk.say().account == "b" and "FACT-early" in rig.last().system


def test_a_long_or_odd_session_id_works_and_is_not_put_into_a_key(rig):
    talk = moving(rig, session="a b:{c}*" + "x" * 500)
    assert not [key for key in rig.redis_keys() if "xxxx" in key or " " in key]
    assert talk.say().account == "b" and HANDOFF in rig.last().system


def test_a_request_that_opts_out_of_rewriting_is_routed_but_gets_no_handoff(rig):
    talk = moving(rig)
    talk.headers["x-context-relay-rewrite"] = "off"
    assert talk.say().account == "b" and rig.last().system == SYSTEM
