"""What stops a start, and what the operator is told."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from litellm_context_relay.core.processes import OFFLINE, Server, free_port
from litellm_context_relay.demo.simulator.control import key_for
from tests.support.conversation import Conversation
from tests.support.fleet import FEWER_COLLECTIONS, merge
from tests.support.operating import bare_environment
from tests.support.rig import HANDOFF, eventually

ROOT = Path(__file__).parents[2]
PASSWORD = "hunter2-hunter2"
ENV = OFFLINE | FEWER_COLLECTIONS
NOBODY = f"127.0.0.1:{free_port()}"


def config(settings=None, info=None, **sections):
    account = {"model": "openai/gpt-4.1", "api_base": f"http://{NOBODY}/v1", "api_key": PASSWORD}
    usual = {
        "model_list": [
            {"model_name": "coder", "litellm_params": account, "model_info": {"id": "work", **(info or {})}}
        ],
        "router_settings": {"routing_strategy": "context-relay"},
        "litellm_settings": {"callbacks": ["litellm_context_relay.handler"]},
        "callback_settings": {"context_relay": settings or {}},
        "general_settings": {"master_key": "sk-test-master-0123456789abcdef0123456789"},
    }
    return merge(usual, sections)


REFUSED = {
    "unknown-setting": (config({"handof_threshold": 0.8}), ["handof_threshold", "handoff_threshold"]),
    "impossible-value": (config({"combos": {"coder": {"return_after": "soon"}}}), ["coder", "return_after", "soon"]),
    "bad-account": (config(info={"context_relay": {"qouta": {"tokens": 5}}}), ["work", "qouta", "quota"]),
    "bad-redis-url": (config({"redis_url": f"http://:{PASSWORD}@{NOBODY}"}), ["redis_url", "redis://"]),
    "several-workers": (config(), ["2 workers", "redis_url"]),
    "older-litellm": (config(), ["health_check._run_model_health_check", "It works with LiteLLM"]),
}
WARNED = {
    "no-combo": (
        config({"combos": {"coder": {"headroom": 0.2}}}, router_settings={"routing_strategy": "least-busy"}),
        ["no model group is a combo", "settings for coder"],
    ),
    "heap-left-alone": (config({"freeze_heap": False}), ["frozen: False"]),
    "heap-frozen": (config(), ["frozen: True"]),
    "redis-down": (config({"redis_url": f"redis://:{PASSWORD}@{NOBODY}"}), [NOBODY, "combo coder: work"]),
}
# Newer releases of LiteLLM freeze the heap themselves, so it matters who did.
SAY_IF_FROZEN = """
import gc, sys, uvicorn
freeze, main_loop, callers = gc.freeze, uvicorn.Server.main_loop, []
gc.freeze = lambda: callers.append(sys._getframe(1).f_globals["__name__"].partition(".")[0]) or freeze()
uvicorn.Server.main_loop = lambda self: (
    print("frozen:", "litellm_context_relay" in callers, flush=True) or main_loop(self)
)
"""
FIRST = {
    "heap-left-alone": SAY_IF_FROZEN,
    "heap-frozen": SAY_IF_FROZEN,
    "several-workers": "import os; os.environ['NUM_WORKERS'] = '2'",  # as `litellm --num_workers 2` does
    "older-litellm": "from litellm.proxy import health_check; del health_check._run_model_health_check",
}


@pytest.fixture(scope="module")
def shipped(simulator, tmp_path_factory):
    """The example config as it is. The providers' addresses come from the environment, and two keys are set."""
    port, url = free_port(), simulator.url
    env = {
        "LITELLM_MASTER_KEY": "sk-test-master-0123456789abcdef0123456789",
        "ANTHROPIC_API_KEY": key_for("shipped.anthropic"),
        "OPENAI_API_KEY": key_for("shipped.openai"),
        "ANTHROPIC_API_BASE": url,
        **dict.fromkeys(["OPENAI_API_BASE", "GEMINI_API_BASE", "GROQ_API_BASE"], f"{url}/v1"),
    }
    command = [Path(sys.executable).with_name("litellm"), "--config", ROOT / "proxy_config.yaml"]
    command += ["--host", "127.0.0.1", "--port", str(port)]
    with Server("proxy", command, port, tmp_path_factory.mktemp("shipped"), ENV | env) as server:
        yield server, env["LITELLM_MASTER_KEY"]


@pytest.fixture(scope="module")
def starts(shipped, tmp_path_factory):
    """By case: the worker's exit status and output. The shipped config starts meanwhile."""
    folder = tmp_path_factory.mktemp("starts")
    for name, (content, _) in (REFUSED | WARNED).items():
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(content))
    for name, code in FIRST.items():
        (folder / f"{name}.py").write_text(code)
    command = [sys.executable, "-P", ROOT / "tests/support/failing_starts.py", *folder.glob("*.yaml")]
    subprocess.run(command, cwd=folder, env=bare_environment(folder, **ENV), check=True, timeout=200)
    return {
        name: (int((folder / f"{name}.status").read_text()), (folder / f"{name}.log").read_text())
        for name in REFUSED | WARNED
    }


@pytest.mark.parametrize("case", REFUSED)
def test_a_mistake_stops_the_start_and_the_last_lines_say_what_to_do(starts, case):
    status, output = starts[case]
    last_lines = "\n".join(output.splitlines()[-8:])
    assert status != 0 and PASSWORD not in output
    assert [word for word in REFUSED[case][1] if word not in last_lines] == [], last_lines


@pytest.mark.parametrize("case", WARNED)
def test_a_proxy_that_can_serve_starts_and_says_how_things_stand(starts, case):
    status, output = starts[case]
    assert status == 0 and PASSWORD not in output
    assert [word for word in WARNED[case][1] if word not in output] == [], output


def test_the_example_config_starts_as_shipped_and_relays_on_the_embedded_store(shipped, simulator):
    server, key = shipped
    talk = Conversation(server.wait().url, key, "coder")
    assert "the store is embedded" in server.output()
    assert "combo coder: openai-work, anthropic-team, gemini-spare, groq-last" in server.output()
    simulator.set("shipped.openai", used=0.9)
    assert talk.say("Rename the loader. FACT-early").account == "openai"
    eventually(lambda: "handoff" in server.output())
    simulator.set("shipped.openai", used=1)
    reply = talk.say()
    assert reply.account == "anthropic" and reply.actions == {"switched", "handoff"}
    assert HANDOFF in simulator.calls("shipped.anthropic")[-1].system
    simulator.set("shipped.anthropic", used=1)
    reply = talk.say()
    assert reply.status == 429 and reply.error.count("credentials") == 2
