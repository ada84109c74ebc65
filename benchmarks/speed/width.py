"""The proxy's CPU time for a turn of a combo with very many accounts."""

import asyncio
from contextlib import ExitStack
from dataclasses import replace

from benchmarks.soak.servers import cpu_seconds, deployment, start_worker
from benchmarks.speed.bench import WINDOW, in_turns
from benchmarks.speed.rows import ratio

_ACCOUNTS, _TURNS = 500, 20


async def width(bench):
    """It has two proxies of its own, since so many deployments would change the other rows."""
    names = [f"wide-{number}" for number in range(_ACCOUNTS)]
    deployments = [deployment("wide", name, bench.api, bench.provider_url, WINDOW) for name in names]
    with ExitStack() as stack:
        proxies = {
            name: stack.enter_context(start_worker(bench.folder, deployments, relay=relay))
            for name, relay in (("stock", None), ("plugin", bench.relay | {"key_prefix": "wide"}))
        }
        for name in names:
            bench.provider.set(name, used=0.3)
        wide = replace(bench, proxies={name: proxy.wait() for name, proxy in proxies.items()})

        async def cpu_for_a_turn(proxy):
            before = cpu_seconds(proxies[proxy])
            for _ in range(_TURNS):
                await wide.ask(proxy, "width", combo="wide")
            await asyncio.sleep(0.5)  # logging and gathered writes follow the last reply
            return (cpu_seconds(proxies[proxy]) - before) / _TURNS

        cpu = await in_turns(list(proxies), 10, cpu_for_a_turn)
    yield ratio(f"CPU for a turn with {_ACCOUNTS} accounts", cpu["plugin"], cpu["stock"], 1.5)
