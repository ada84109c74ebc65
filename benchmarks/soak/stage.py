"""The provider, Redis and the three proxies of one soak."""

import asyncio
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import NamedTuple

import aiohttp
from aiohttp import web
from redis.asyncio import Redis

from benchmarks.soak.findings import Findings, now
from benchmarks.soak.servers import MODELS, deployment, start_redis, start_worker
from benchmarks.soak.witness import Witness
from litellm_context_relay.core.processes import HOST, free_port
from litellm_context_relay.demo.simulator.server import build_app


class HerdCombo(NamedTuple):
    """A chat combo that only a herd uses, with the window of each account."""

    name: str
    accounts: dict


MOVE = HerdCombo("move", {"move-large": 200_000, "move-small": 16_000})
BAND = HerdCombo("band", {"band-large": 200_000, "band-small": 6_000})
WINDOWS = {"a": 12_000, "b": 12_000, "c": 8_000}
"""Each API has a combo of its own name, with these accounts."""
HELD = "held"
"""A combo whose one account is always nearly spent, so that a turn makes its worker take a lock."""
TIMEOUT = 8
"""Seconds after which LiteLLM gives up on a combo's first account."""
LONGEST_WAIT = 120
"""Seconds for anything that should happen soon. Only a broken run waits this long."""
_ROOMY = 400_000
_ANSWER_SECONDS = 0.2


def accounts_of(combo):
    return [f"{combo}-{letter}" for letter in WINDOWS]


async def until(look, seconds=LONGEST_WAIT, pause=0.1):
    """Whether `look`, which may be async, came true in time."""
    deadline = now() + seconds
    while not (await value if asyncio.iscoroutine(value := look()) else value):
        if now() > deadline:
            return False
        await asyncio.sleep(pause)
    return True


class Stage:
    def __init__(self, folder, stack, http):
        self.folder, self.http, self._stack = folder, http, stack
        self.findings = Findings()
        self.provider = Witness(self.findings)
        self._provider_port, self._redis_port = free_port(), free_port()
        self.redis = Redis(host=HOST, port=self._redis_port, decode_responses=True, client_name="soak", protocol=2)
        self.redis_calm = asyncio.Lock()
        """Held during each fault of Redis, and by whoever needs it to have none."""
        self.workers = []
        """Those that take requests."""
        self.every_worker = []
        self.redis_server = self.stock = None

    async def start(self):
        runner = web.AppRunner(build_app(self.provider), handler_cancellation=True, shutdown_timeout=0.1)
        await runner.setup()
        self._stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, HOST, self._provider_port, backlog=2048).start()
        await self.start_redis()
        self._stack.push_async_callback(self.redis.aclose)
        healthy = [self._account(api, f"stock-{api}", api, _ROOMY) for api in MODELS]
        self.stock = self._stack.enter_context(start_worker(self.folder, healthy))
        await asyncio.gather(self.add_worker(), self.add_worker(), asyncio.to_thread(self.stock.wait))
        self.set(HELD, used=0.9, resets_in=4 * 3600)

    async def start_redis(self):
        self.redis_server = self._stack.enter_context(start_redis(self.folder, self._redis_port))
        await asyncio.to_thread(self.redis_server.wait)

    async def add_worker(self):
        deployments = [self._account(HELD, HELD, "chat", _ROOMY)]
        for combo in (MOVE, BAND):
            deployments += [self._account(combo.name, name, "chat", window) for name, window in combo.accounts.items()]
        for api in MODELS:
            first, *others = zip(accounts_of(api), WINDOWS.values(), strict=True)
            deployments.append(self._account(api, first[0], api, first[1], timeout=TIMEOUT))
            deployments += [self._account(api, name, api, window) for name, window in others]
        # Sessions go back soon, so that the first account has some when its next fault comes.
        settings = {"redis_url": f"redis://{HOST}:{self._redis_port}", "return_after": 3, "recheck_after": 3}
        # With no hard stop, only their own budget limits a herd's background summaries.
        settings["combos"] = {BAND.name: {"handoff_hard_stop": 1, "rotate_threshold": 1}}
        worker = self._stack.enter_context(start_worker(self.folder, deployments, relay=settings))
        self.every_worker.append(worker)
        self.workers.append(await asyncio.to_thread(worker.wait))

    def set(self, *accounts, **fields):
        for account in accounts:
            self.provider.account(account).change(fields)

    async def keys(self, pattern="*"):
        return [key async for key in self.redis.scan_iter(pattern, count=2000)]

    async def locks(self, session=""):
        """Those on a session's work. The accounts' own only mark that something was done, and are left to expire."""
        keys = await self.keys(f"context_relay:lock:*{{{session}}}*" if session else "context_relay:lock:*")
        return [key for key in keys if ":lock:{accounts}:" not in key]

    async def leftovers(self, worker):
        async with self.http.get(f"{worker.url}/probe/leftovers", raise_for_status=True) as response:
            return await response.json()

    def _account(self, combo, name, api, window, **params):
        self.set(name, window=window, delay=_ANSWER_SECONDS)
        return deployment(combo, name, api, f"http://{HOST}:{self._provider_port}", window, **params)


@asynccontextmanager
async def open_stage(folder):
    # A connection for each request, since one that is reused can meet the server's own idle timeout.
    connector = aiohttp.TCPConnector(limit=0, force_close=True)
    async with AsyncExitStack() as stack:
        http = aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout(total=LONGEST_WAIT))
        stage = Stage(folder, stack, await stack.enter_async_context(http))
        await stage.start()
        yield stage


async def rest(seconds, stop):
    """Sleeps, unless `stop` is set first."""
    with suppress(TimeoutError):
        await asyncio.wait_for(stop.wait(), seconds)
