"""Codex and Claude Code go through the pool of docs/mixed-pool.md and back."""

import re
from itertools import groupby
from pathlib import Path

import pytest
import yaml

from tests.clients.driving import ONLY_COMBOS, TASK, using
from tests.support.conversation import png
from tests.support.fleet import merge
from tests.support.issuer import write_login
from tests.support.rig import Account, ProxySetup, combo, proxy

PAGE = (Path(__file__).parents[2] / "docs" / "mixed-pool.md").read_text()
POOL = yaml.safe_load(re.search(r"```yaml\n(.*?)```", PAGE, re.DOTALL)[1])
SERVERS = {
    "anthropic": {"dialect": "anthropic"},
    "openrouter": {"dialect": "silent", "stores_responses": False},
    "local": {"dialect": "silent", "chat_only": True, "max_images": 0, "shared_window": True},
}
"""How each provider differs from the simulator's default."""
QUERY = "exponential backoff"


def account(entry):
    """An entry of the page's `model_list`, with its address, key and login moved to the simulator."""
    params, info = dict(entry["litellm_params"]), dict(entry["model_info"])
    name, model = info.pop("id"), params.pop("model")
    params = {key: value for key, value in params.items() if key not in ("api_key", "api_base")}
    if "token_dir" in info.get("context_relay", {}):
        info = merge(info, {"context_relay": {"token_dir": f"logins/{{combo}}/{name}"}})
    return name, Account(info["max_input_tokens"], model, params, info, SERVERS.get(name, {}))


ACCOUNTS = dict(map(account, POOL["model_list"]))
SETTINGS = {name: value for name, value in POOL["litellm_settings"].items() if name != "callbacks"}

pytestmark = [
    proxy(ProxySetup({"litellm_settings": SETTINGS}, for_each_combo=ONLY_COMBOS.for_each_combo)),
    combo(**ACCOUNTS, settings={"return_after": 0}),
    pytest.mark.timeout(600),
]


def searches(client):
    """Codex has the provider search within a turn. Claude Code calls a tool, which asks for that in a side request."""
    found = {"text": "I found an article.", "web_search": QUERY, "offers": "web_search"}
    if client.program == "codex":
        return [found | {"tool_calls": [client.shell("cat notes.txt")]}]
    load = {"name": "ToolSearch", "arguments": {"query": "select:WebSearch"}}
    search = {"name": "WebSearch", "arguments": {"query": QUERY}}
    return [*({"tool_calls": [call], "offers": "ToolSearch"} for call in (load, search)), found]


def looks_at(agent, name):
    (agent.project / name).write_bytes(png(side=64))
    tool, field = ("view_image", "path") if agent.client.program == "codex" else ("Read", "file_path")
    return {"tool_calls": [{"name": tool, "arguments": {field: str(agent.project / name)}}], "offers": tool}


@using("codex", "claude")
def test_a_client_edits_on_every_account_of_the_example_pool_and_goes_back(rig, agent):
    for name in ("work", "home"):
        write_login(rig.fleet.folder / "logins" / rig.name / name, rig.id(name))
    # Each client searches on its own maker's account, so that the others get a result that they did not make.
    searcher = "work" if agent.client.program == "codex" else "anthropic"
    replies = [agent.reads_notes(), looks_at(agent, "screen.png")]
    for name in ACCOUNTS:
        replies += searches(agent.client) if name == searcher else []
        replies.append(agent.adds_line(f"by {name}", **({} if name == "local" else {"used": 1})))
    agent.finishes(TASK, *replies, on="local", options=agent.client.editing)
    assert rig.control.accounts()[rig.id("work")]["scripted"] == 0

    rig.set("work", used=0)
    rig.admin("reset", {"account": rig.id("work")}).raise_for_status()
    agent.finishes("Go on.", agent.adds_line("back"), on="work", resume=True, options=agent.client.editing)

    assert agent.notes() == [*(f"by {name}" for name in ACCOUNTS), "back"]
    served = [call for call in agent.turns() if call.status == 200]
    assert [name for name, _ in groupby(call.account for call in served)] == [*ACCOUNTS, "work"]
    last = {call.account: call for call in served}
    assert {name: call.images for name, call in last.items()} == dict.fromkeys(ACCOUNTS, 1) | {"local": 0}
    assert all(TASK in call.text for call in last.values())
    assert all(QUERY in str(last[name].body) for name in ("openrouter", "work"))
    assert "cache_control" in str(last["anthropic"].body)
