"""Runs the conversations, the faults and the watch side by side."""

import argparse
import asyncio
import random
import shutil
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path

from benchmarks import soak
from benchmarks.soak import herds, leftovers, provider_faults, redis_faults, report, worker_faults
from benchmarks.soak.findings import Check, now
from benchmarks.soak.servers import MODELS, resident_mb
from benchmarks.soak.stage import LONGEST_WAIT, open_stage, rest, until
from benchmarks.soak.talks import hold_seat
from litellm_context_relay.core.processes import StartError

CONVERSATIONS = 200
_WARM_UP = 8
"""Seconds before the first fault."""
_MUST_HAPPEN = (
    "requests for the rest of an answer",
    "switched",
    "handoff",
    "compacted",
    "replayed",
    "recalls",
    "moves with reasoning",
)


class Schedule:
    """Lanes of faults, each one fault at a time. A lane goes on past the end until its first round has hit."""

    def __init__(self, stage, seed, seconds):
        self._stage, self._seed, self._ends = stage, seed, now() + seconds

    async def run(self):
        await asyncio.sleep(_WARM_UP)
        names, count = list(provider_faults.FAULTS), len(MODELS)
        random.Random(self._seed).shuffle(names)
        async with asyncio.TaskGroup() as lanes:
            for position, combo in enumerate(MODELS):
                faults = {name: partial(fault, self._stage, combo) for name, fault in provider_faults.FAULTS.items()}
                lanes.create_task(self._lane(combo, faults, names[position::count], pause=(2, 12)))
            faults = {name: partial(self._on_redis, fault) for name, fault in redis_faults.FAULTS.items()}
            lanes.create_task(self._lane("redis", faults, list(faults), pause=(10, 50)))
            faults = {worker_faults.KILL: partial(worker_faults.kill, self._stage)}
            lanes.create_task(self._lane("worker", faults, list(faults), pause=(180, 300)))
            faults = {name: partial(herd, self._stage) for name, herd in herds.HERDS.items()}
            pause = herds.WINDOW_SECONDS, herds.WINDOW_SECONDS + 60
            lanes.create_task(self._lane("herd", faults, list(faults), pause))

    async def _lane(self, lane, faults, first_round, pause):
        rng, findings = random.Random(f"{self._seed} {lane}"), self._stage.findings

        async def strike(name):
            findings.say(f"{lane}: {name}")
            findings.faults[name] += (hit := await faults[name](random.Random(rng.random())))
            return hit

        for name in rng.sample(first_round, len(first_round)):
            if not await until(partial(strike, name)):
                findings.fail(Check.EXERCISED, f"{lane}: {name}: no request met it")
            await asyncio.sleep(2)
        while (wait := rng.uniform(*pause)) < self._ends - now():
            await asyncio.sleep(wait)
            await strike(rng.choice(list(faults)))
        await asyncio.sleep(self._ends - now())

    async def _on_redis(self, fault, rng):
        async with self._stage.redis_calm:
            return await fault(self._stage, rng)


async def _see_the_rest(stage):
    """A short run can pass without, say, a chain that moves. Then accounts run out until one has."""
    seen, rng, deadline = stage.findings.seen, random.Random(0), now() + LONGEST_WAIT
    while (missing := [action for action in _MUST_HAPPEN if not seen[action]]) and now() < deadline:
        await asyncio.gather(*(provider_faults.run_out_until_reset(stage, combo, rng) for combo in MODELS))
    if missing:
        stage.findings.fail(Check.EXERCISED, f"none was seen of {missing}")


async def _sample_memory(stage, samples, stop):
    while not stop.is_set():
        for name, proxy in zip(report.PROXIES, [stage.stock, *stage.workers], strict=False):
            if size := resident_mb(proxy):
                samples[name].append(size)
        await rest(2, stop)


async def _watch_keys(stage, stop):
    while not stop.is_set():
        await rest(10, stop)
        await leftovers.check_expiry(stage)


async def run(folder, seed, seconds):
    """Whether every check held."""
    samples, stop = defaultdict(list), asyncio.Event()
    async with open_stage(folder) as stage:
        findings = stage.findings
        findings.say(f"{CONVERSATIONS} conversations begin, with seed {seed}")
        async with asyncio.TaskGroup() as load:
            for seats, on_stock in ((CONVERSATIONS, False), (CONVERSATIONS // 2, True)):
                gate = asyncio.Semaphore(seats // 4)  # or a slow machine would take half a minute over each request
                for seat in range(seats):
                    load.create_task(hold_seat(stage, seat, seed, stop, gate, on_stock=on_stock))
            load.create_task(_sample_memory(stage, samples, stop))
            load.create_task(_watch_keys(stage, stop))
            await Schedule(stage, seed, seconds).run()
            await _see_the_rest(stage)
            stop.set()
        findings.say("the load has stopped")
        await leftovers.check_idle(stage)
        await worker_faults.shut_down(stage, random.Random(seed))
        await leftovers.check_expiry(stage)
        leftovers.check_logs(stage)
        findings.say("the workers have stopped")
    report.print_findings(findings)
    report.print_memory(samples, seconds)
    return not findings.broken


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.soak", description=soak.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--minutes", type=float, default=20, help="how long the load lasts at least (default: 20)")
    parser.add_argument("--seed", type=int, default=1, help="of the conversations and faults (default: 1)")
    options = parser.parse_args()
    if not 0 < options.minutes < float("inf"):
        parser.error("--minutes must be a number above 0")
    folder = Path(tempfile.mkdtemp(prefix="context-relay-soak-"))
    try:
        held = asyncio.run(run(folder, options.seed, options.minutes * 60))
    except StartError as error:
        sys.exit(str(error))
    if not held:
        sys.exit(f"\nA check broke. The logs are in {folder}")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
