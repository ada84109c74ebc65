"""How long another key waits while a reply's second round passes a flood of chunks."""

import asyncio
import itertools

from benchmarks.soak.client import READ_TOOL, RECALL_TOOL, request_body, request_headers, send
from benchmarks.speed.bench import NARROW, Unmeasurable, in_turns
from benchmarks.speed.provider import FLOOD, FLOOD_CHUNKS
from benchmarks.speed.rows import ratio
from benchmarks.transcripts import Step, ToolUse, items_of

_RECALL = {"tool_calls": [{"name": RECALL_TOOL, "arguments": {"query": "line"}}], "offers": RECALL_TOOL}


def _tool_loop(api, number):
    """A history that the plugin compacts for the narrow account, and so offers the recall tool with."""
    items = [{"role": "user", "content": f"Read the logs of run {number}."}]
    for part in range(8):
        log = "\n".join(f"Part {part}, line {line}: all is well." for line in range(150))
        items += items_of(api, Step("assistant", "", (ToolUse("read", {"path": f"{part}.log"}, log),)), part)
    return items


async def stall(bench):
    numbers = itertools.count()

    async def longest_wait(proxy):
        number = next(numbers)
        bench.provider.script([NARROW], [_RECALL, {"text": FLOOD}] if proxy == "plugin" else [{"text": FLOOD}])
        body = request_body(bench.api, NARROW, _tool_loop(bench.api, number), True) | {"tools": [READ_TOOL[bench.api]]}
        headers, waits = request_headers("sk-flood", f"flood{number}"), []
        flood = asyncio.create_task(send(bench.http, bench.proxies[proxy].url, bench.api, body, headers))
        while not flood.done():
            waits.append(await bench.ask(proxy, "light"))
        reply = await flood
        if not reply.finished or len(reply.text.split()) != FLOOD_CHUNKS:
            raise Unmeasurable(f"The {proxy} proxy answered {reply.status}: {reply.error[:500] or reply.text[:500]}")
        return max(waits)

    waits = await in_turns(["stock", "plugin"], 6, longest_wait, pause=1)
    yield ratio(f"longest wait beside {FLOOD_CHUNKS:,} chunks after a recall", waits["plugin"], waits["stock"], 3)
