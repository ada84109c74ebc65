"""Each client works through the loss of an account, in the middle of a tool loop."""

import re

import pytest

from tests.clients.driving import CLIENTS, ONLY_COMBOS, SMALL_WINDOW, TASK, every_client, holds_once, using
from tests.support.rig import HANDOFF, Account, combo, eventually, proxy

pytestmark = [proxy(ONLY_COMBOS), pytest.mark.timeout(600)]


def events(rig):
    return rig.admin(f"events?combo={rig.name}").json()["events"]


@every_client
def test_a_planned_handoff(rig, agent):
    agent.finishes(TASK, agent.reads(1, used=0.9), on="a")
    (handoff,) = eventually(rig.handoffs)
    assert handoff["fromAccount"] == rig.id("a") and "FACT-task" in handoff["summary"]

    rig.set("a", used=0.96)
    agent.finishes("Go on.", agent.reads(2), agent.reads(3), on="b", resume=True)
    assert agent.story() == "a200 a200 a200 b200 b200"
    moved, last = agent.turns("b")
    assert moved.text.count(HANDOFF) == 1 and "FACT-task" in moved.system.partition(HANDOFF)[2]
    assert not any(HANDOFF in call.text for call in rig.calls("a")) and last.text.count(HANDOFF) <= 1
    assert TASK in last.text and holds_once(last, 1, 2, 3)
    eventually(lambda: not rig.handoffs())
    assert len(rig.summaries()) == 1


@every_client
def test_a_sudden_429(rig, agent):
    agent.finishes(TASK, agent.reads(1), agent.reads(2, used=1), agent.reads(3), on="b")
    assert agent.story() == "a200 a200 a429 b200 b200"
    refused, moved, last = agent.turns()[2:]
    assert moved.text == refused.text and holds_once(last, 1, 2, 3)


@every_client
@combo(a=Account(), b=Account(window=SMALL_WINDOW))
def test_a_move_to_a_smaller_window(rig, agent):
    agent.finishes(TASK, *agent.reads_too_much(used=1), agent.reads(15), on="b")
    assert agent.story() == "a200 " * 15 + "a429 b200 b200"
    refused, moved, last = agent.turns()[-3:]
    assert refused.tokens > SMALL_WINDOW > last.tokens
    assert TASK in moved.text and holds_once(moved, 14)
    assert moved.body["tools"][:-1] == refused.body["tools"] and moved.tools[-1] == "relay_recall"
    assert moved.system.startswith(refused.system)
    before_passages = moved.text.partition("<earlier_text")[0].rstrip()
    assert last.text.startswith(before_passages) and holds_once(last, 15), "the compacted form is reused, for the cache"


@every_client
@combo(a=Account(), b=Account(state={"used": 1}))
def test_every_account_out_for_20_seconds(rig, agent):
    agent.finishes(TASK, agent.reads(1, used=1, resets_in=20), agent.reads(2), on="a")
    assert [call.status for call in agent.turns("a")] == [200, 429, 200, 200] and len(rig.calls("b")) == 1
    assert holds_once(agent.turns()[-1], 1, 2)
    assert eventually(lambda: any("waited" in event["actions"] for event in events(rig)))
    assert not [event for event in events(rig) if event["kind"] == "error"], "the client never saw the 429"


@using("codex", "claude")
@combo(a=Account(), b=Account(state={"used": 1}))
def test_a_long_outage_stops_the_client_and_its_session_resumes_afterwards(rig, agent):
    outcome = agent.run(TASK, agent.reads(1, used=1))
    assert outcome.status == 1 and re.search("usage limit|spent quota", outcome.printed + outcome.log)
    assert agent.story() == "a200 a429 b429"

    rig.set("b", used=0)
    rig.admin("reset", {"account": rig.id("b")}).raise_for_status()
    agent.finishes("Go on.", on="b", resume=True)
    assert TASK in agent.turns()[-1].text and holds_once(agent.turns()[-1], 1)


@every_client
@pytest.mark.parametrize("fault", ["cut", "late"])
@combo(settings={"resume": False})
def test_the_retry_of_a_broken_stream_goes_to_another_account(rig, agent, fault):
    agent.finishes(TASK, agent.reads(1, fault=fault, times=1), on="b")
    assert [call.account for call in agent.turns()] == ["a", "a", "b"] and holds_once(agent.turns()[-1], 1)
    assert not any("resumed" in event["actions"] for event in events(rig))


@every_client
@pytest.mark.parametrize("fault", ["cut", "late"])
def test_a_broken_stream_is_resumed_and_the_client_makes_no_retry(rig, agent, fault):
    agent.finishes(TASK, agent.reads(1, fault=fault, times=1), on="b")
    assert [call.account for call in agent.turns()] == ["a", "a", "b"] and holds_once(agent.turns()[-1], 1)
    eventually(lambda: any("resumed" in event["actions"] for event in events(rig)))


@pytest.mark.parametrize(
    ("client", "api"),
    [
        pytest.param(CLIENTS[name], CLIENTS[name].api, marks=combo(a=Account(), b=Account(model=other)), id=name)
        for name, other in {"codex": "messages", "claude": "responses", "opencode": "messages", "pi": "bridge"}.items()
    ],
)
def test_a_move_to_another_provider(rig, agent):
    agent.finishes(TASK, agent.reads(1), agent.reads(2, used=1), agent.reads(3), on="b")
    assert agent.story() == "a200 a200 a429 b200 b200"
    last = agent.turns()[-1]
    assert last.api != agent.client.api and TASK in last.text and holds_once(last, 1, 2, 3)
