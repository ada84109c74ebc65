"""When a handoff is written, by whom, and what is stored."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

from tests.support.conversation import READ_TOOL, prose
from tests.support.rig import HANDOFF, Account, combo, eventually, spread, two_proxies

NOTES = {"summary": "Renaming.", "keyDecisions": ["Keep it."], "taskProgress": "Half.", "activeEntities": ["x.py"]}


def life(handoff):
    made, expires = (datetime.fromisoformat(handoff[name]) for name in ("generatedAt", "expiresAt"))
    return (expires - made).total_seconds()


def test_the_reply_does_not_wait_and_the_record_has_its_twelve_fields(rig):
    rig.set("a", used=0.85, resets_in=1000, summary=json.dumps(NOTES), summary_fault="hang")
    assert rig.conversation().say("Rename the loader.").account == "a"
    eventually(rig.summaries)
    assert not rig.handoffs()
    (lock,) = rig.redis_keys("lock")
    assert 0 < rig.redis.ttl(lock) <= 300
    rig.set("a", summary_fault=None)
    (handoff,) = eventually(rig.handoffs)
    about = {"sessionId": "main", "comboName": rig.name, "fromAccount": rig.id("a"), "warningThresholdPct": 0.85}
    assert handoff.items() >= (NOTES | about).items()
    assert handoff["messageCount"] >= 1 and handoff["model"] and 980 <= life(handoff) <= 1005
    (key,) = rig.redis_keys("handoff")
    assert "main" in key and 950 <= rig.redis.ttl(key) <= 1005
    eventually(lambda: not rig.redis_keys("lock"))


@pytest.mark.parametrize(
    ("state", "seconds"),
    [
        pytest.param({"used": 0.9, "resets_in": 20_000}, 600, marks=combo(settings={"handoff_ttl": "10m"}), id="ttl"),
        pytest.param({"used": 0.1, "resets_in": 600, "weekly_used": 0.9}, 5 * 3600, id="weekly-window"),
    ],
)
def test_a_handoff_lives_until_its_own_window_resets_or_for_handoff_ttl(rig, state, seconds):
    rig.set("a", **state)
    rig.conversation().say()
    assert life(eventually(rig.handoffs)[0]) == pytest.approx(seconds, abs=10)


@combo(a=Account(), cheap=Account(group="cheap"), settings={"handoff-threshold": 60, "handoffModel": "{combo}-cheap"})
def test_a_combo_has_its_own_threshold_and_summary_model(rig):
    rig.set("a", used=0.6)
    rig.conversation().say()
    assert eventually(rig.handoffs)[0]["warningThresholdPct"] == 0.6
    assert [call.account for call in rig.summaries()] == ["cheap"]


@two_proxies
def test_simultaneous_turns_on_two_proxies_write_one_summary(rig):
    rig.set("a", used=0.87, summary_fault="hang")
    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda n: rig.conversation(n).say("Rename the loader."), range(8)))
    eventually(rig.summaries)
    rig.set("a", summary_fault=None)
    assert {reply.account for reply in replies} == {"a"} and len(eventually(rig.handoffs)) == 1
    assert len(rig.summaries()) == 1


@two_proxies
def test_neither_the_summary_call_nor_later_turns_start_another_summary(rig):
    talk = rig.with_handoff()
    for proxy in (1, 0, 1):
        talk.url = rig.url(proxy)
        assert talk.say().account == "a" and HANDOFF not in rig.last().text
    rig.with_handoff(session="later")
    assert len(rig.summaries()) == 2


@pytest.mark.parametrize("fault", ["cut_off", "throttle"])
def test_a_failed_summary_stores_nothing_and_cools_nothing(rig, fault):
    rig.set("a", used=0.9, summary_fault=fault)
    talk = rig.conversation()
    assert talk.say("Rename the loader.").account == "a"
    eventually(lambda: rig.redis_keys("backoff"))
    assert not rig.handoffs() and talk.say().account == "a"


def test_fenced_json_is_read_and_its_fields_are_bounded(rig):
    long = NOTES | {"summary": f"  Renaming. {prose(3000)}", "keyDecisions": [f"Choice {n}." for n in range(500)]}
    rig.set("a", summary=f"Here are the notes:\n```json\n{json.dumps(long)[:-1]},}}\n```")
    rig.with_handoff()
    (handoff,) = rig.handoffs()
    assert handoff["summary"].startswith("Renaming.") and len(json.dumps(handoff)) < 8000


@spread("responses-streamed", modes=["streamed"])
def test_the_summary_model_reads_plain_text_with_the_users_words_and_the_files_touched(rig, api):
    talk = rig.conversation(tools=[READ_TOOL[api]], system="Answer in French.")
    talk.user(f"RULE-first {prose(8000)}").assistant("Understood.").work(3, said=50, read=30_000)
    rig.set("a", used=0.9)
    assert talk.say("Now the tests. RULE-last").account == "a"
    (handoff,) = eventually(rig.handoffs)
    (call,) = rig.summaries()
    assert all(word in call.text for word in ("RULE-first", "RULE-last", "FACT-002"))
    assert "Answered by" not in call.text  # the user may yet reject that answer
    assert "read_file" not in json.dumps(call.body.get("tools")) and call.tokens < rig.last().tokens / 2
    assert {f"src/part_{n}.py" for n in range(3)} <= set(handoff["activeEntities"])


@combo(a=Account(info={"context_relay": {"quota": {"tokens": 10_000, "window": "5h"}}}), b=Account())
def test_a_declared_quota_leads_to_a_handoff_and_then_a_move(rig):
    rig.set("a", dialect="silent")
    talk = rig.conversation()
    assert talk.say(f"FACT-early {prose(8600)}").account == "a"
    eventually(rig.handoffs)
    eventually(lambda: talk.say().account == "b")
    assert "FACT-early" in rig.last().system and len(rig.calls("a")) <= 2
