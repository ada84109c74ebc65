"""What the tests of the routes, the command, the page and the metrics share."""

import os
import subprocess
import sys
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from litellm_context_relay.admin.orders import OrderService
from litellm_context_relay.admin.status import status
from litellm_context_relay.admin.watcher import Watcher
from litellm_context_relay.events.event import Event
from litellm_context_relay.store.batch import Batch
from tests.support.fake_upstream import Pool
from tests.support.fleet import ADMIN, ProxySetup

ROOT = "/gateway"
BEHIND_A_GATEWAY = ProxySetup(
    config={"litellm_settings": {"callbacks": ["prometheus"]}},
    # Under a root path LiteLLM rewrites its dashboard's files, so it is given a stand-in for the installed ones.
    files={"ui/index.html": "", "ui/_next/empty": "", "ui/.litellm_ui_ready": "", "samples/empty": ""},
    env={"SERVER_ROOT_PATH": ROOT, "LITELLM_UI_PATH": "{folder}/ui", "PROMETHEUS_MULTIPROC_DIR": "{folder}/samples"},
)
"""Under a root path, with metrics in multiprocess mode, and with a Redis that a test may stop."""

COMMAND = Path(sys.executable).with_name("context-relay")
VIEWER_KEYS = {"sk-{combo}-viewer": {"user_role": "proxy_admin_viewer"}}


class OperatedPool(Pool):
    """A pool with no proxy, whose workers each have a watcher. `alerts` are the messages that those have sent."""

    def __init__(self, **options):
        super().__init__(**options)
        self.combos, self.alerts = {"combo": [account.route for account in self.accounts.values()]}, []
        self.orders = OrderService(self.workers[0], self.combos)
        self._watchers = [Watcher(worker, lambda: self.combos, self._send) for worker in self.workers]

    async def _send(self, alert):
        self.alerts.append(alert.message)

    async def tick(self):
        for watcher in self._watchers:
            await watcher.tick()

    async def status(self):
        return (await status(self.workers[1], self.combos, "combo")).combos[0]

    async def report(self, worker=0, **fields):
        """Reports one event a second after the last: by default a turn of ann's session main, on account a."""
        self.now += 1
        usual = {"at": self.now, "kind": "turn", "combo": "combo", "session": "main", "account": "a", "caller": "ann"}
        batch = Batch()
        self.workers[worker].reporter.report(batch, Event(**usual | fields))
        await self.workers[worker].redis.send(batch)


def bare_environment(home, **more):
    return {"PATH": os.environ["PATH"], "HOME": str(home), "LANG": "C.UTF-8", **more}


def run_command(*arguments, env):
    return subprocess.run([COMMAND, *arguments], env=env, capture_output=True, text=True, timeout=60)


def combo_status(rig, **options):
    (combo,) = rig.admin(f"status?combo={rig.name}", **options).raise_for_status().json()["combos"]
    return combo


def states(rig, **options):
    return [account["state"] for account in combo_status(rig, **options)["accounts"]]


def samples(rig, name=""):
    """The relay's samples on /metrics whose names start so. The parser takes seconds over a proxy's whole page."""
    root = ROOT if rig.fleet.setup is BEHIND_A_GATEWAY else ""
    page = rig.http.get(f"{rig.url()}{root}/metrics/", headers={"authorization": f"Bearer {ADMIN}"}).raise_for_status()
    ours = "\n".join(line for line in page.text.splitlines() if line.startswith(f"context_relay_{name}"))
    return [sample for family in text_string_to_metric_families(ours) for sample in family.samples]


def stored_text(redis):
    read = {
        "string": redis.get,
        "hash": redis.hgetall,
        "list": lambda key: redis.lrange(key, 0, -1),
        "zset": lambda key: redis.zrange(key, 0, -1),
        "none": lambda key: "",
    }
    return "\n".join(f"{key} {read[redis.type(key)](key)}" for key in redis.scan_iter(count=10_000))
