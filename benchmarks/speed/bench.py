"""The processes of one run, and the two things done with them: time a request, and compare in turns."""

import asyncio
import itertools
import random
import statistics
import sys
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
from redis.asyncio import Redis

from benchmarks.soak.client import request_body, request_headers, send
from benchmarks.soak.servers import deployment, start_redis, start_worker
from litellm_context_relay.core.processes import HOST, Server, free_port
from litellm_context_relay.demo.simulator.control import Control

COMBOS = {"five": 5, "fifty": 50}
NARROW = "narrow"
"""A combo of one account of that name, whose window is small."""
WITH_PLUGIN = ("plugin", "unfrozen")
WINDOW = 400_000
_FEWEST_ROUNDS = 4
_OPENING = ({"role": "user", "content": "Rename the loader."}, {"role": "assistant", "content": "It is renamed."})


class Unmeasurable(Exception):
    """A request did not go as the benchmark needs it to, so its time would mean nothing."""


@dataclass
class Bench:
    api: str
    stream: bool
    http: aiohttp.ClientSession
    redis: Redis
    provider: Control
    proxies: dict
    folder: Path
    provider_url: str
    relay: dict
    """The plugin's settings."""
    _serial: itertools.count = field(default_factory=itertools.count)

    async def ask(self, proxy, session, history=_OPENING, *, combo="five", say="Go on.", stream=None):
        """Seconds for one turn."""
        items = [*history, {"role": "user", "content": f"{say} This is step {next(self._serial)}."}]
        reply = await self.send(proxy, items, "sk-speed", session, combo=combo, stream=stream)
        relayed = "x-context-relay-account" in reply.headers
        if reply.error or not reply.finished or reply.actions != ["none"] or relayed != (proxy in WITH_PLUGIN):
            raise Unmeasurable(f"The {proxy} proxy answered {reply.status}, {reply.actions}: {reply.error[:500]}")
        return reply.seconds

    async def send(self, proxy, items, key, session, *, combo="five", stream=None):
        body = request_body(self.api, combo, items, self.stream if stream is None else stream)
        return await send(self.http, self.proxies[proxy].url, self.api, body, request_headers(key, session))

    async def own_time(self, session, **options):
        """The plugin's seconds before the upstream call, in one turn."""
        before = await self._overhead()
        await self.ask("plugin", session, **options)
        return await self._overhead() - before

    async def _overhead(self):
        async with self.http.get(f"{self.proxies['plugin'].url}/probe/overhead", raise_for_status=True) as response:
            return await response.json()


async def in_turns(sides, rounds, measure, pause=0.01, average=statistics.median, longest=30):
    """The average of `measure(side)` for each side. The first eighth of the rounds only warms up.

    A slow machine gets fewer rounds, once `longest` seconds have passed.
    """
    rng, figures, ends = random.Random(0), {side: [] for side in sides}, time.monotonic() + longest
    for done in range(rounds):
        if done >= _FEWEST_ROUNDS and time.monotonic() > ends:
            break
        for side in rng.sample(sides, len(sides)):
            await asyncio.sleep(pause)
            figures[side].append(await measure(side))
    return {side: average(series[len(series) // 8 + 1 :]) for side, series in figures.items()}


async def timed(work):
    began = time.perf_counter()
    await work
    return time.perf_counter() - began


@asynccontextmanager
async def open_bench(folder, api, stream):
    async with AsyncExitStack() as stack:
        port, root = free_port(), {"PYTHONPATH": str(Path(__file__).parents[2])}
        command = [sys.executable, "-m", "benchmarks.speed.provider", str(port)]
        provider = stack.enter_context(Server("provider", command, port, folder, root))
        store = stack.enter_context(start_redis(folder, free_port())).wait()
        accounts = [(combo, f"{combo}-{n}") for combo, size in COMBOS.items() for n in range(size)]
        deployments = [deployment(combo, name, api, provider.url, WINDOW) for combo, name in accounts]
        deployments.append(deployment(NARROW, NARROW, api, provider.url, 8000))
        relay = {"redis_url": f"redis://{HOST}:{store.port}"}
        setups = {
            "stock": {},
            "checked": {"router": {"enable_pre_call_checks": True}},
            "plugin": {"relay": relay},
            "unfrozen": {"relay": relay | {"freeze_heap": False, "key_prefix": "unfrozen"}},
        }
        proxies = {name: stack.enter_context(start_worker(folder, deployments, **how)) for name, how in setups.items()}
        for server in (provider, *proxies.values()):
            server.wait()
        control = stack.enter_context(closing(Control(provider.url)))
        for _, name in accounts:
            control.set(name, used=0.3)
        http = aiohttp.ClientSession()
        redis = Redis(host=HOST, port=store.port, decode_responses=True, protocol=2)
        stack.push_async_callback(redis.aclose)
        await stack.enter_async_context(http)
        yield Bench(api, stream, http, redis, control, proxies, folder, provider.url, relay)
