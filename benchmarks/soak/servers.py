"""The processes and configs that the soak and the speed benchmark share."""

import os
import re
import shutil
from pathlib import Path

from litellm_context_relay.core.processes import HOST, Server, StartError, start_proxy
from litellm_context_relay.demo.simulator.control import key_for

MODELS = {"chat": "openai/gpt-4.1", "responses": "openai/gpt-5.1", "messages": "anthropic/claude-sonnet-4-5"}


def start_redis(folder, port):
    if shutil.which("redis-server") is None:
        raise StartError("redis-server is not installed.")
    return Server("redis", ["redis-server", "--bind", HOST, "--port", str(port), "--save", ""], port, folder)


def deployment(combo, account, api, provider_url, window, **params):
    base = provider_url if api == "messages" else f"{provider_url}/v1"
    return {
        "model_name": combo,
        "litellm_params": {"model": MODELS[api], "api_base": base, "api_key": key_for(account), **params},
        "model_info": {"id": account, "max_input_tokens": window},
    }


def start_worker(folder, deployments, *, relay=None, router=None):
    """A proxy with the probe in it. It is stock LiteLLM unless `relay` gives the plugin's settings."""
    probe = folder / "probe.py"
    if not probe.exists():
        shutil.copy(Path(__file__).with_name("probe.py"), probe)
    config = {
        "model_list": deployments,
        "router_settings": dict(router or {}),
        "general_settings": {"master_key": "sk-benchmark-0123456789abcdef0123456789", "custom_auth": "probe.admit"},
    }
    if relay is not None:
        config["router_settings"]["routing_strategy"] = "context-relay"
        config["litellm_settings"] = {"callbacks": ["litellm_context_relay.handler"]}
        config["callback_settings"] = {"context_relay": relay}
    return start_proxy(folder, config)


def cpu_seconds(server):
    """The user and system time of all its threads so far."""
    fields = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def resident_mb(server):
    """None once the process has ended."""
    try:
        found = re.search(r"VmRSS:\s+(\d+) kB", Path(f"/proc/{server.process.pid}/status").read_text())
    except OSError:
        return None
    return found and int(found[1]) / 1024
