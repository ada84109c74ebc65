"""`context-relay check --live`, run as a user runs it, on simulated accounts."""

import re
import subprocess

import yaml

from litellm_context_relay.demo.simulator.control import key_for
from tests.support.fleet import ENV, fill
from tests.support.issuer import write_login
from tests.support.operating import COMMAND, bare_environment
from tests.support.rig import provider_error

CALLS_THE_TOOL = {"tool_calls": [{"name": "report_ready", "arguments": {"ready": True}}], "offers": "report_ready"}


def test_each_account_is_tried_on_each_api_and_what_fails_gets_a_fix(simulator, tmp_path):
    def account(name, model="openai/gpt-4.1", key=None, **info):
        params = {"model": model, "api_base": f"{simulator.url}/v1", "api_key": key or key_for(f"live.{name}")}
        return {"model_name": "coder", "litellm_params": params, "model_info": {"id": name, **info}}

    accounts = [
        account("login", "chatgpt/gpt-5.4", context_relay={"token_dir": "~/login"}),
        account("local", key="os.environ/LOCAL_KEY"),
        account("revoked"),
        account("talker"),
        account("unset", key="os.environ/UNSET_KEY"),
    ]
    write_login(tmp_path / "login", "live.login")
    simulator.script(["live.login", "live.local"], [CALLS_THE_TOOL | {"times": 6}])
    simulator.set("live.login", used=0.42)
    simulator.set("live.local", chat_only=True, dialect="silent")
    simulator.set("live.revoked", error=provider_error(401, f"We have revoked {key_for('live.revoked')}"))
    config = {
        "model_list": accounts,
        "router_settings": {"routing_strategy": "context-relay"},
        "litellm_settings": {"callbacks": ["litellm_context_relay.handler", "a_logger.that_must_not_be_loaded"]},
    }
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    env = bare_environment(tmp_path, **fill(ENV, simulator=simulator.url), LOCAL_KEY=key_for("live.local"))

    command = [COMMAND, "check", tmp_path / "config.yaml", "--live"]
    result = subprocess.run(command, env=env | {"LITELLM_MODE": "PRODUCTION"}, capture_output=True, text=True)

    assert result.returncode == 1 and "15 tiny requests" in result.stderr and "costs a few tokens" in result.stderr
    table = result.stdout.partition("\nlive\n")[2].partition("\n\n")[0]
    rows = {name: cells for name, *cells in (re.split(r"  +", line.strip()) for line in table.splitlines())}
    assert rows["login"][:3] == ["works"] * 3 and rows["login"][3].startswith("42% used, resets in "), result.stdout
    assert rows["local"] == ["works", "works, bridged", "works, bridged", "none"]
    assert [set(rows[name][:3]) for name in ("revoked", "talker", "unset")] == [
        {"refused credentials"},
        {"no tool call"},
        {"missing credentials"},
    ]
    assert re.search(r"error: account revoked .*We have revoked.*check its api_key", result.stdout)
    assert re.search(r"warning: account local \(responses, messages\).*use_chat_completions_api", result.stdout)
    assert "sk-sim" not in result.stdout and len(simulator.calls("live.talker")) == 3
