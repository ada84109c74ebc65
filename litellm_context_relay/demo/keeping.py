"""`demo --keep`: leaves the proxy running, with something for its page to show."""

import time

import httpx

from litellm_context_relay.core.processes import Server
from litellm_context_relay.demo import story
from litellm_context_relay.demo.acts import DemoFailed, wait_for
from litellm_context_relay.demo.client import TIMEOUT, CodingClient
from litellm_context_relay.demo.screen import DemoScreen
from litellm_context_relay.demo.simulator.control import Control

SESSION = "review"
ALMOST_IN_THE_BAND = 0.8
"""From this share of its quota, the steps of the second session take an account past the handoff threshold."""
PAUSE = 2.1
"""Seconds between its steps. Readings that come closer together make one point of the page's chart."""


def keep_running(screen: DemoScreen, provider: Control, proxy: Server, key: str) -> None:
    """Returns only by KeyboardInterrupt, or by DemoFailed."""
    headers = {"authorization": f"Bearer {key}"}
    with httpx.Client(
        base_url=f"{proxy.url}/context-relay", headers=headers, timeout=TIMEOUT, trust_env=False
    ) as admin:
        _refill(provider, admin, story.PERSONAL, ALMOST_IN_THE_BAND)
        client = CodingClient(proxy.url, key, SESSION)
        for step in story.SECOND_SESSION:
            provider.script([story.PERSONAL.id], step.replies())
            client.ask(step.ask)
            time.sleep(PAUSE)
        wait_for(lambda: admin.get("/handoffs").raise_for_status().json()["handoffs"], "no handoff was stored")
        # A coding client's own prompt would nearly fill the small window, so give it a large one to start on.
        _refill(provider, admin, story.WORK, 0.0)
    screen.act(f"Still running for your own client, with {story.WORK.id} refilled. Ctrl-C stops it.")
    screen.say(f'A second session, "{SESSION}", is on {story.PERSONAL.id} with a handoff waiting.')
    screen.facts(
        [("proxy", proxy.url), ("key", key), ("model", story.COMBO), ("page", f"{proxy.url}/context-relay/ui")]
    )
    proxy.process.wait()
    raise DemoFailed(f"the proxy stopped. Its output ends:\n{proxy.output()[-2000:]}")


def _refill(provider: Control, admin: httpx.Client, account: story.DemoAccount, used: float) -> None:
    provider.set(account.id, used=used)
    admin.post("/reset", json={"account": account.id}).raise_for_status()
