"""What a compaction and recall's search cost in the proxy's own time and memory.

    python -m benchmarks.compaction_cost [--window 128000]

The history is generated coding work, parsed afresh for every request. The summary model answers at once and the
store is the embedded one, so the CPU times are the plugin's alone.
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

from benchmarks.continuity import SilentModel, open_compactions, shorten
from benchmarks.transcripts import Step, ToolUse, body_of, items_of
from litellm_context_relay.core.tokens import load_tokens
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


async def timed(work):
    """Its result, and the CPU time of all threads in milliseconds."""
    started = time.process_time()
    return await work, (time.process_time() - started) * 1000


def parsed(request):
    return read("chat", json.loads(request))


async def turn(compactions, conv, window, pointer=None):
    """One request's compaction, the time that it took, and the time of the search."""
    (compacted, recall), compacting = await timed(shorten(compactions, conv, window, SilentModel(), pointer))
    extended, searching = await timed(recall.extend(compacted, window))
    assert extended.added, "the search found nothing"
    return compacted, compacting, searching


async def memory(compactions, request, window):
    """In MB: the peak of making a compaction, the peak of the first search, and what its index goes on taking."""
    conv = parsed(request)
    tracemalloc.start()
    compacted, recall = await shorten(compactions, conv, window, SilentModel())
    before, making = tracemalloc.get_traced_memory()
    tracemalloc.reset_peak()
    await recall.extend(compacted, window)
    del recall
    after, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return making / 1e6, (peak - before) / 1e6, (after - before) / 1e6


async def measure(size, window):
    compactions, request = open_compactions(), request_of(size, seed=size)
    conv = parsed(request)
    async with stalls() as late:
        made, making, indexing = await turn(compactions, conv, window)
    later = [await turn(compactions, parsed(request), window, made.pointer) for _ in range(7)]
    unpointed = [await turn(compactions, parsed(request), window) for _ in range(3)]
    peak, search_peak, index = await memory(compactions, request_of(size, seed=size + 1), window)
    print(f"\n{made.before:,} tokens, rung {made.rung}; the event loop's longest stall was {max(late) * 1000:.0f} ms")
    print(f"  Making the compaction  {making:7.0f} ms, {peak:.1f} MB at its peak")
    print(f"  Reusing it             {statistics.median(each[1] for each in later):7.0f} ms")
    print(f"  Finding it by its hash {statistics.median(each[1] for each in unpointed):7.0f} ms")
    print(f"  The first search       {indexing:7.0f} ms, {search_peak:.1f} MB at its peak")
    print(f"  Each later search      {statistics.median(each[2] for each in later):7.0f} ms, {index:.1f} MB kept")


async def run(window):
    await turn(open_compactions(), parsed(request_of(20_000, seed=0)), 8000)  # loads the store
    gc.collect()
    for size in (200_000, 2_000_000):
        await measure(size, window)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--window", type=int, default=128_000)
    asyncio.run(run(parser.parse_args().window))


if __name__ == "__main__":
    main()
