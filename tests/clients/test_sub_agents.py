"""Claude Code's sub-agents ask for a model by name, which its recipe must point at the combo."""

import pytest

from tests.clients.driving import ONLY_COMBOS, TASK, using
from tests.support.rig import proxy

pytestmark = [proxy(ONLY_COMBOS), pytest.mark.timeout(600)]


@using("claude")
def test_a_haiku_sub_agent_is_served_by_the_combo(rig, agent):
    job = {"description": "Look", "prompt": "Find the loader.", "subagent_type": "general-purpose", "model": "haiku"}
    start = {"tool_calls": [{"name": "Agent", "arguments": job | {"run_in_background": False}}], "offers": "Agent"}
    agent.finishes(TASK, start, {"text": "It is in FACT-found.", "when": job["prompt"], "unless": TASK}, on="a")
    assert "FACT-found" in agent.turns()[-1].text and TASK in agent.turns()[-1].text
