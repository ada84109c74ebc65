"""Codex and Claude Code finish a task on a 16k account, under long project rules, with the help of recall."""

import pytest

from tests.clients.driving import ONLY_COMBOS, TASK, using
from tests.support.conversation import prose
from tests.support.rig import Account, combo, proxy

pytestmark = [proxy(ONLY_COMBOS), pytest.mark.timeout(600)]

RECALL = "relay_recall"
RULES = f"RULES-begin {'add a test for any new code ' * 1000}RULES-end"
"""7,000 tokens, in short words: Codex reads only the first 32 kB of its rules file."""
DETAIL = "the staging server listens on the harbour port"
"""In plain lower-case words, which neither the index of names nor the simulated summary picks up."""


@using("codex", "claude")
@combo(a=Account(window=16_000))
def test_a_task_is_finished_with_a_recall_that_the_client_never_sees(rig, agent):
    for name in ("AGENTS.md", "CLAUDE.md"):
        (agent.project / name).write_text(RULES)
    reads = [agent.reads(number, 900) for number in range(8)]
    (agent.project / "part_0.txt").write_text(f"{prose(400)}\n{DETAIL}\n{prose(400, 1)}\n")
    query = {"name": RECALL, "arguments": {"query": "staging server"}}
    recall = {"text": "Let me check.", "tool_calls": [query], "offers": RECALL, "unless": DETAIL}
    edit = agent.adds_line("harbour") | {"when": DETAIL}

    outcome = agent.finishes(TASK, agent.reads_notes(), *reads, recall, edit, on="a", options=agent.client.editing)

    assert agent.notes() == ["harbour"] and rig.control.accounts()[rig.id("a")]["scripted"] == 0
    turns = agent.turns()
    asked, answered = turns[-3:-1]
    assert DETAIL not in asked.text and DETAIL in answered.text
    assert all(RULES in call.text and TASK in call.text for call in turns)
    assert RECALL not in outcome.printed + outcome.log
    kept = agent.session_files()
    assert "Let me check." in kept and RECALL not in kept
