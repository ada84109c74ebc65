"""How much input is read from the prompt cache while accounts have short faults, beside stock LiteLLM.

    python -m benchmarks.prompt_cache [--previous VENV] [--seed 1]

Each proxy holds ten conversations of 12,000 tokens, a turn every two seconds, on a pool of its own: two large accounts
and one with a window of 8,000. About every 12 s a rate limit or server errors hit the first account, the second or
both for two seconds. All pools get the same faults at the same moments. `--previous` adds a proxy from the virtual
environment of another release.

The cache is simulated from the provider's log. A call reads from it the beginning that it shares with its
conversation's last call on that account. The run is shorter than any provider's cache lives. Summary calls are
counted as input, and are never cached.
"""

import argparse
import asyncio
import random
import re
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import aiohttp
import yaml

from benchmarks.soak.client import request_body, request_headers, send
from benchmarks.soak.servers import deployment
from benchmarks.soak.talks import prose
from litellm_context_relay.core.processes import HOST, OFFLINE, Server, free_port, start_proxy
from litellm_context_relay.demo.simulator.control import Control, start_simulator

WINDOWS = {"first": 200_000, "second": 200_000, "small": 8000}
CONVERSATIONS, TURNS, PAUSE, FAULT_SECONDS = 10, 45, 2, 2
KEY = "sk-benchmark-0123456789abcdef0123456789"
FAULTS = (
    {"status": 429, "headers": {"retry-after": str(FAULT_SECONDS)}, "body": {"error": {"code": "rate_limit_exceeded"}}},
    {"status": 500, "body": {"error": {"message": "Oops."}}},
)


def config(name, provider_url):
    accounts = [
        deployment("pool", f"{name}.{account}", "chat", provider_url, window, order=order)
        for order, (account, window) in enumerate(WINDOWS.items(), 1)
    ]
    plugin = {
        "router_settings": {"routing_strategy": "context-relay"},
        "litellm_settings": {"callbacks": ["litellm_context_relay.handler"]},
    }
    return {"model_list": accounts, "general_settings": {"master_key": KEY}} | ({} if name == "stock" else plugin)


def start_previous(folder, settings, venv):
    path, port = folder / "previous.yaml", free_port()
    path.write_text(yaml.safe_dump(settings))
    command = [str(venv.resolve() / "bin" / "litellm"), "--config", str(path), "--host", HOST, "--port", str(port)]
    return Server("previous", command, port, folder, OFFLINE, folder)


async def converse(http, url, number):
    """The number of turns that failed."""
    rng, failed = random.Random(number), 0
    items = [{"role": "user", "content": f"This is TALK-{number}."}]
    for _ in range(12):
        items += [{"role": "assistant", "content": prose(rng, 1000)}, {"role": "user", "content": "Go on."}]
    await asyncio.sleep(rng.uniform(0, PAUSE))
    for _ in range(TURNS):
        reply = await send(
            http, url, "chat", request_body("chat", "pool", items, False), request_headers(KEY, f"s{number}")
        )
        failed += not reply.finished
        if reply.finished:
            items += [{"role": "assistant", "content": reply.text}, {"role": "user", "content": prose(rng, 100)}]
        await asyncio.sleep(PAUSE)
    return failed


async def cause_faults(control, names, rng):
    while True:
        await asyncio.sleep(rng.uniform(6, 14))
        hit = rng.choice([["first"], ["first"], ["second"], ["first", "second"]])
        for error in (rng.choice(FAULTS), None):
            for account in (f"{name}.{account}" for name in names for account in hit):
                control.set(account, error=error)
            await asyncio.sleep(FAULT_SECONDS if error else 0)


def cached_tokens(calls):
    """The tokens that these calls, in order, would have read from their accounts' caches."""
    last, cached = {}, 0
    for call in (call for call in calls if not call.summary):
        entry = call.account, re.search(r"TALK-\d+", call.text)[0]
        pairs = zip(call.text, before := last.get(entry, ""), strict=False)
        shared = next((at for at, (new, old) in enumerate(pairs) if new != old), min(len(before), len(call.text)))
        cached += call.tokens * shared / len(call.text)
        last[entry] = call.text
    return cached


async def measure(control, proxies, seed):
    faults = asyncio.create_task(cause_faults(control, proxies, random.Random(seed)))
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as http:
        pools = (asyncio.gather(*(converse(http, p.url, n) for n in range(CONVERSATIONS))) for p in proxies.values())
        failures = await asyncio.gather(*pools)
    faults.cancel()
    print(f"{'':10}{'from the cache':>16}{'turns on the first':>20}{'on the small':>14}{'summaries':>11}{'failed':>8}")
    for name, failed in zip(proxies, failures, strict=True):
        calls = [call for call in control.calls(f"{name}.") if call.status == 200]
        turns = [call.account.partition(".")[2] for call in calls if not call.summary]
        share = cached_tokens(calls) / sum(call.tokens for call in calls)
        first, small = (turns.count(account) / len(turns) for account in ("first", "small"))
        print(f"{name:10}{share:16.1%}{first:20.0%}{small:14.0%}{len(calls) - len(turns):11}{sum(failed):8}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--previous", type=Path, metavar="VENV")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="context-relay-cache-")))
        provider = stack.enter_context(start_simulator(folder))
        proxies = {
            name: stack.enter_context(start_proxy(folder, config(name, provider.url))) for name in ("stock", "plugin")
        }
        if options.previous:
            previous = start_previous(folder, config("previous", provider.url), options.previous)
            proxies["previous"] = stack.enter_context(previous)
        control = stack.enter_context(closing(Control(provider.wait().url)))
        for name, proxy in proxies.items():
            proxy.wait()
            for account, window in WINDOWS.items():
                control.set(f"{name}.{account}", window=window)
        asyncio.run(measure(control, proxies, options.seed))


if __name__ == "__main__":
    main()
