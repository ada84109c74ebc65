"""Starts the simulator and a proxy, runs the demo, and stops them."""

import secrets
import signal
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import httpx
import openai

from litellm_context_relay.core.processes import Server, StartError, start_proxy
from litellm_context_relay.core.records import Json
from litellm_context_relay.demo import story
from litellm_context_relay.demo.acts import Demo, DemoFailed
from litellm_context_relay.demo.client import CodingClient
from litellm_context_relay.demo.keeping import keep_running
from litellm_context_relay.demo.screen import DemoScreen
from litellm_context_relay.demo.simulator.control import Control, start_simulator

INTERRUPTED = 130


def walk_through(keep: bool, redis_url: str | None) -> int:
    """Shows the demo, and gives the exit status: 0 only if the conversation survived."""
    screen = DemoScreen()
    status = INTERRUPTED
    try:
        with ExitStack() as stack:
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
            key = f"sk-demo-{secrets.token_hex(16)}"
            provider, proxy = _start(stack, screen, key, redis_url)
            demo = Demo(CodingClient(proxy.url, key), provider, screen)
            demo.planned_handoff()
            demo.smaller_window()
            screen.say("\nOne conversation, three accounts, and no error reached the client.", "bold green")
            status = 0
            if keep:
                keep_running(screen, provider, proxy, key)
    except KeyboardInterrupt:
        return status
    except StartError as error:
        screen.say(str(error), "red")
        return 1
    except (DemoFailed, openai.APIError, httpx.HTTPError) as error:
        screen.say(f"\nThe demo failed: {error}", "bold red")
        return 1
    return status


def _start(stack: ExitStack, screen: DemoScreen, key: str, redis_url: str | None) -> tuple[Control, Server]:
    screen.say("A real LiteLLM proxy and the OpenAI SDK. The accounts and their replies are simulated.", "bold")
    screen.say("Accounts in order, with windows: " + ", ".join(f"{s.id} {s.window // 1000}k" for s in story.ACCOUNTS))
    settings = {}
    if redis_url:
        # A prefix of its own keeps this run apart from earlier ones, and from a real proxy on the same Redis.
        settings = {"redis_url": redis_url, "key_prefix": f"context_relay_demo_{secrets.token_hex(3)}"}
        screen.say(f"Its Redis keys start with {settings['key_prefix']}, and they expire.")
    with screen.console.status("Starting the proxy"):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="context-relay-demo-")))
        simulator = stack.enter_context(start_simulator(folder))
        proxy = stack.enter_context(start_proxy(folder, _config(simulator.url, key, settings)))
        provider = stack.enter_context(closing(Control(simulator.wait().url)))
        proxy.wait()
    for account in story.ACCOUNTS:
        provider.set(account.id, window=account.window, **account.state)
    return provider, proxy


def _config(simulator_url: str, key: str, settings: Json) -> Json:
    return {
        "model_list": [account.deployment(simulator_url) for account in story.ACCOUNTS],
        "router_settings": {
            "routing_strategy": "context-relay",
            "model_group_alias": {story.NAME_FOR_CODEX: story.COMBO},
        },
        "litellm_settings": {"callbacks": ["litellm_context_relay.handler"]},
        "callback_settings": {"context_relay": settings},
        "general_settings": {"master_key": key},
    }
