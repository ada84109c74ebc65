"""What a compaction costs in the proxy's own time and memory.

    python -m benchmarks.compaction_cost [--window 128000]

The history is generated coding work, parsed afresh for every request. The summary model answers at once and the
store is the embedded one, so the times are the plugin's alone.
"""

import argparse
import asyncio
import gc
import json
import random
import statistics
import time
import tracemalloc
from contextlib import asynccontextmanager

from benchmarks.continuity import SilentModel, open_compactions
from benchmarks.transcripts import Step, ToolUse, body_of, items_of
from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.summary import Summariser
from litellm_context_relay.wire import read

WORDS = ("the", "value", "is", "read", "before", "we", "check", "that", "each", "test", "still", "passes")


def task(rng):
    """One request of the user: a file is read, edited three times and tested."""
    path = f"src/part{rng.randrange(20)}/module{rng.randrange(10**6)}.py"
    lines = [f"    total_{n} = fetchRow{rng.randrange(5000)}(table, {rng.random():.3f})" for n in range(120)]
    edits = [{"path": path, "oldText": line, "newText": line + " or 0"} for line in rng.sample(lines, 3)]
    tools = [
        ToolUse("read", {"path": path}, "\n".join(lines)),
        *(ToolUse("edit", edit, f"Successfully replaced text in {path}.") for edit in edits),
        ToolUse("bash", {"command": f"pytest {path}"}, " ".join(rng.choices(WORDS, k=400))),
    ]
    work = [Step("assistant", " ".join(rng.choices(WORDS, k=80)), (tool,)) for tool in tools]
    return [Step("user", " ".join(rng.choices(WORDS, k=30))), *work]


def request_of(size, seed):
    """The JSON of a chat request of about `size` tokens."""
    rng = random.Random(seed)
    each = read("chat", body_of("chat", [item for step in task(rng) for item in items_of("chat", step, 0)]))
    steps = [step for _ in range(size // each.size(load_tokens())) for step in task(rng)]
    return json.dumps(body_of("chat", [item for n, step in enumerate(steps) for item in items_of("chat", step, n)]))


@asynccontextmanager
async def stalls():
    """Collects how late a one-millisecond timer fires."""
    late = [0.0]

    async def watch():
        while True:
            due = time.perf_counter() + 0.001
            await asyncio.sleep(0.001)
            late.append(time.perf_counter() - due)

    watcher = asyncio.create_task(watch())
    await asyncio.sleep(0)
    yield late
    await asyncio.sleep(0.002)
    watcher.cancel()


async def timed_fit(compactions, conv, window, pointer=None):
    options = {"window": window, "limit": window, "summariser": Summariser([SilentModel()], load_tokens()), "ttl": 600}
    started = time.perf_counter()
    compacted = await compactions.fit(Scope("caller", "combo", "session"), conv, pointer=pointer, **options)
    return compacted, time.perf_counter() - started


async def measure(size, window):
    compactions, request = open_compactions(), request_of(size, seed=size)
    conv = read("chat", json.loads(request))
    async with stalls() as late:
        made, seconds = await timed_fit(compactions, conv, window)
    reuses = {}
    for name, pointer in (("reuse", made.pointer), ("search", None)):
        times = [
            (await timed_fit(compactions, read("chat", json.loads(request)), window, pointer))[1] for _ in range(15)
        ]
        reuses[name] = statistics.median(times)
    conv = read("chat", json.loads(request_of(size, seed=size + 1)))
    tracemalloc.start()
    await timed_fit(compactions, conv, window)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"{made.before:>10,}{made.rung:>9}{seconds:>8.2f} s{peak / 1e6:>9.1f} MB{max(late) * 1000:>11.0f} ms"
        f"{reuses['reuse'] * 1000:>8.1f} ms{reuses['search'] * 1000:>15.1f} ms"
    )


async def run(window):
    await timed_fit(open_compactions(), read("chat", json.loads(request_of(20_000, seed=0))), 8000)  # loads the store
    gc.collect()
    print("    Tokens     Rung    Making Peak memory Longest stall      Reuse   With no pointer")
    for size in (200_000, 300_000, 2_000_000):
        await measure(size, window)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--window", type=int, default=128_000)
    asyncio.run(run(parser.parse_args().window))


if __name__ == "__main__":
    main()
