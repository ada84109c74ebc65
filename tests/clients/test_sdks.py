"""A chat without tools, written with each SDK, goes on through the loss of its account."""

import pytest

from tests.clients.driving import ONLY_COMBOS, TASK, using
from tests.support.conversation import prose
from tests.support.recalling import NEEDLE, WINDOW, buried
from tests.support.rig import HANDOFF, Account, combo, eventually, proxy

pytestmark = [proxy(ONLY_COMBOS), pytest.mark.timeout(600), using("openai-sdk", "anthropic-sdk", "vercel-sdk")]


def test_a_planned_handoff(rig, agent):
    rig.set("a", used=0.9)
    agent.finishes(TASK, on="a")
    eventually(rig.handoffs)
    rig.set("a", used=1)
    agent.finishes("Go on.", on="b")
    moved = rig.last()
    assert moved.text.count(HANDOFF) == 1 and "FACT-task" in moved.system and TASK in moved.text
    eventually(lambda: not rig.handoffs())
    assert len(rig.summaries()) == 1


def test_a_sudden_429(rig, agent):
    agent.finishes(TASK, on="a")
    rig.set("a", used=1)
    agent.finishes("Go on.", on="b")
    _, refused, moved = rig.calls()
    assert refused.status == 429 and moved.text == refused.text and TASK in moved.text


@combo(a=Account(), b=Account(window=WINDOW))
def test_a_question_in_a_smaller_window_brings_back_its_answer(rig, agent):
    agent.finishes(f"{prose(5000, 1)}\n{buried()}\n{prose(12_000, 2)}", on="a")
    rig.set("a", used=1)
    agent.finishes("Thank you.", on="b")
    assert NEEDLE not in rig.last().text
    agent.finishes("Where does the zebrafish listen?", on="b")
    assert NEEDLE in rig.last().text and not rig.last().tools
    assert rig.calls("a")[-1].tokens > WINDOW > rig.last().tokens
