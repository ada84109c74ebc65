"""Under a model name that they know, Codex and Claude Code send requests of another shape."""

import json
from dataclasses import replace

import pytest

from tests.clients.driving import CLIENTS, CODEX, ONLY_COMBOS, SMALL_WINDOW, TASK, holds_once, kinds
from tests.support.issuer import write_login
from tests.support.rig import HANDOFF, Account, combo, eventually, proxy

pytestmark = [proxy(ONLY_COMBOS), pytest.mark.timeout(600)]


def script_call(command):
    """Codex's newer models call their tools from JavaScript."""
    code = f"text((await tools.exec_command({json.dumps({'cmd': command})})).output)"
    return {"name": "exec", "namespace": "functions", "arguments": code}


def login(name, window):
    return Account(window, "chatgpt/gpt-5.4", info={"context_relay": {"token_dir": f"logins/{{combo}}/{name}"}})


def named(client, **accounts):
    """Runs a test with `client`, whose model name is an alias of the combo."""
    alias = {"router_settings": {"model_group_alias": {client.model: "{combo}"}}}

    def mark(test):
        return combo(**accounts, config=alias)(
            pytest.mark.parametrize(("client", "api"), [(client, client.api)], ids=[client.model])(test)
        )

    return mark


def hands_over_to_a_small_window(rig, agent):
    """Returns the refused call, and the same turn as it reached the next account."""
    agent.finishes(TASK, *agent.reads_too_much(used=0.9), on="a")
    eventually(rig.handoffs)
    rig.set("a", used=1)
    agent.finishes("Go on.", agent.reads(15), on="b", resume=True)
    refused, moved, last = agent.turns()[-3:]
    assert agent.story().endswith("a429 b200 b200") and refused.tokens > SMALL_WINDOW > last.tokens
    assert moved.text.count(HANDOFF) == 1 and TASK in moved.text
    assert last.text.startswith(moved.text.partition("<earlier_text")[0].rstrip()) and holds_once(last, 15)
    return refused, moved


@named(replace(CODEX, model="gpt-6.1-sol", shell=script_call), a=login("a", 400_000), b=login("b", SMALL_WINDOW))
def test_codex_keeps_its_leading_tool_item_across_two_chatgpt_logins(rig, agent):
    for name in "ab":
        write_login(rig.fleet.folder / "logins" / rig.name / name, rig.id(name))
    refused, moved = hands_over_to_a_small_window(rig, agent)
    assert moved.chatgpt and kinds(moved)[0] == "additional_tools" and "custom_tool_call" in kinds(moved)
    assert moved.tools == [*refused.tools, "relay_recall"]


@named(
    replace(CLIENTS["claude"], model="claude-sonnet-5-5"),
    a=Account(model="anthropic/claude-sonnet-5-5"),
    b=Account(SMALL_WINDOW, "anthropic/claude-sonnet-5-5"),
)
def test_claude_code_keeps_the_system_message_inside_its_history(rig, agent):
    refused, moved = hands_over_to_a_small_window(rig, agent)
    inner = refused.body["messages"][1]
    assert inner["role"] == "system" and inner in moved.body["messages"]
    assert '"signature"' in json.dumps(refused.body["messages"]), "the history held thinking that only a accepts"
