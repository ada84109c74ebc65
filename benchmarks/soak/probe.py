"""Loaded into each proxy as its `custom_auth`. It admits any key as its own caller, and looks inside the worker."""

import asyncio
import gc
import logging
import sys
from collections import Counter

from aiohttp import BaseConnector
from fastapi import Request
from litellm.proxy._types import UserAPIKeyAuth
from litellm.proxy.proxy_server import app

PLUGIN = "litellm_context_relay"


async def admit(request: Request, api_key: str) -> UserAPIKeyAuth:
    return UserAPIKeyAuth(api_key=api_key, user_role="internal_user")


@app.get("/probe/leftovers")
async def leftovers():
    """The tasks by name, and the upstream connections that are out of their pool."""
    tasks = Counter(_name(task) for task in asyncio.all_tasks() if task is not asyncio.current_task())
    gc.unfreeze()  # or what was made before the plugin loaded would be hidden
    connectors = [thing for thing in gc.get_objects() if issubclass(type(thing), BaseConnector)]
    return {"tasks": tasks, "upstream": sum(len(connector._acquired) for connector in connectors)}


@app.get("/probe/overhead")
async def overhead():
    """The sum of the plugin's own histogram of its time before the upstream call."""
    from prometheus_client import REGISTRY

    return REGISTRY.get_sample_value("context_relay_overhead_seconds_sum")


def _name(task):
    """A task is the plugin's if any coroutine that it is waiting in is. Background work is named by the work."""
    names, step = [], task.get_coro()
    while frame := getattr(step, "cr_frame", None):
        names.append(f"{frame.f_globals.get('__name__')}:{frame.f_code.co_qualname}")
        step = step.cr_await
    ours = (name for name in names if name.startswith(PLUGIN) and not name.endswith(":Background._run"))
    return next(ours, names[0] if names else "unknown")


# The proxy's own format does not always name the logger.
errors = logging.StreamHandler(sys.stdout)
errors.setLevel(logging.ERROR)
errors.setFormatter(logging.Formatter("PLUGIN ERROR %(message)s"))
logging.getLogger(PLUGIN).addHandler(errors)
