"""What the tests of the routes, the command, the page and the metrics share."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support.fleet import ProxySetup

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


def bare_environment(home, **more):
    return {"PATH": os.environ["PATH"], "HOME": str(home), "LANG": "C.UTF-8", **more}


def run_command(*arguments, env):
    return subprocess.run([COMMAND, *arguments], env=env, capture_output=True, text=True, timeout=60)


def combo_status(rig, **options):
    (combo,) = rig.admin(f"status?combo={rig.name}", **options).raise_for_status().json()["combos"]
    return combo


def states(rig, **options):
    return [account["state"] for account in combo_status(rig, **options)["accounts"]]


def stored_text(redis):
    read = {
        "string": redis.get,
        "hash": redis.hgetall,
        "list": lambda key: redis.lrange(key, 0, -1),
        "zset": lambda key: redis.zrange(key, 0, -1),
        "none": lambda key: "",
    }
    return "\n".join(f"{key} {read[redis.type(key)](key)}" for key in redis.scan_iter(count=10_000))
