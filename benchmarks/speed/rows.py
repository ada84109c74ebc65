"""One function for each thing measured. Each yields its rows of the table."""

import asyncio
import itertools
import random
import statistics
from dataclasses import dataclass
from pathlib import Path

from benchmarks.soak.servers import resident_mb
from benchmarks.speed.bench import COMBOS, Unmeasurable, in_turns, timed
from benchmarks.speed.provider import AT_LENGTH, MORE_CHUNKS
from benchmarks.transcripts import Step, ToolUse, items_of
from litellm_context_relay.core.tokens import load_tokens

_PAIR = ["stock", "plugin"]
_AND_UNFROZEN = [*_PAIR, "unfrozen"]
_HEAVY_REQUESTS, _HEAVY_CHARACTERS = 6, 5_000_000
_AT_ONCE, _TURNS = 32, 4
_FEW, _MANY = 10_000, 100_000
_MESSAGE_CHARACTERS = 2500
_COPY = """
for n = tonumber(ARGV[1]), tonumber(ARGV[2]) do
  for _, key in ipairs(KEYS) do
    redis.call('COPY', key, (string.gsub(key, 'original', 'live' .. n)), 'DB', ARGV[3])
  end
end
"""


@dataclass(frozen=True)
class Row:
    name: str
    figure: float
    target: float
    detail: str
    unit: str = "x"
    at_least: bool = False

    @property
    def met(self):
        return self.figure >= self.target if self.at_least else self.figure <= self.target


def ratio(name, ours, theirs, target, more=""):
    return Row(name, ours / theirs, target, f"{ours * 1000:,.5g} ms against {theirs * 1000:,.5g}{more}")


def _unfrozen(times, rate=False):
    slower = times["unfrozen"] / times["stock"]
    return f"; {1 / slower if rate else slower:.2f}x without the frozen heap"


def _source_code(characters):
    """Real code and prose, since a few repeated words would be much quicker to count."""
    text = "".join(path.read_text("utf-8") for path in sorted(Path(asyncio.__file__).parent.glob("*.py")))
    return (text * (characters // len(text) + 1))[:characters]


def _long_history():
    text = _source_code(1_000_000)
    count, history, tokens = load_tokens().count, [], 0
    while tokens < 100_000:
        for role in ("user", "assistant"):
            history.append({"role": role, "content": text[len(history) * _MESSAGE_CHARACTERS :][:_MESSAGE_CHARACTERS]})
            tokens += count(history[-1]["content"])
    return history


async def small(bench):
    times = await in_turns(_AND_UNFROZEN, 600, lambda proxy: bench.ask(proxy, "small"))
    yield ratio("small request", times["plugin"], times["stock"], 1.10, _unfrozen(times))


async def throughput(bench):
    async def talk(proxy, number):
        for _ in range(_TURNS):
            await bench.ask(proxy, f"crowd{number}")

    def crowd(proxy):
        return timed(asyncio.gather(*(talk(proxy, number) for number in range(_AT_ONCE))))

    # The mean, since a median would leave out the rounds with a full garbage collection.
    times = await in_turns(_AND_UNFROZEN, 24, crowd, pause=0.3, average=statistics.mean, longest=90)
    ours, stock = (_AT_ONCE * _TURNS / times[proxy] for proxy in ("plugin", "stock"))
    detail = f"{ours:.0f} requests a second against {stock:.0f}{_unfrozen(times, rate=True)}"
    yield Row(f"throughput, {_AT_ONCE} at once", ours / stock, 0.92, detail, at_least=True)


async def large(bench):
    history = _long_history()
    times = await in_turns(
        [*_AND_UNFROZEN, "checked"], 80, lambda proxy: bench.ask(proxy, "large", history), pause=0.05
    )
    yield ratio("100,000 tokens, against no size check", times["plugin"], times["stock"], 1.15, _unfrozen(times))
    yield ratio("100,000 tokens, against enable_pre_call_checks", times["plugin"], times["checked"], 0.55)


async def chunks(bench):
    async def per_chunk(proxy):
        short = await bench.ask(proxy, "chunks", stream=True)
        return (await bench.ask(proxy, "chunks", stream=True, say=AT_LENGTH) - short) / MORE_CHUNKS

    times = await in_turns(_PAIR, 16, per_chunk, pause=0.2)
    added = f", so {(times['plugin'] - times['stock']) * 1e6:+.0f} µs"
    yield ratio("streamed chunk", times["plugin"], times["stock"], 1.10, added)


async def memory(bench):
    ours, stock = (resident_mb(bench.proxies[proxy]) for proxy in ("plugin", "stock"))
    yield Row("memory over stock", ours - stock, 120, f"{ours:.0f} MB against {stock:.0f}", unit=" MB")


async def heavy_caller(bench):
    text, numbers = _source_code(_HEAVY_CHARACTERS), itertools.count()

    def heavy(proxy):
        number = next(numbers)
        read = Step("assistant", "", (ToolUse("read", {"path": "build.log"}, f"Run {number}.\n{text}"),))
        items = [{"role": "user", "content": f"Read log {number}."}, *items_of(bench.api, read, number)]
        return bench.send(proxy, items, "sk-heavy", f"heavy{number}")

    async def longest_wait(proxy):
        load, waits = asyncio.gather(*(heavy(proxy) for _ in range(_HEAVY_REQUESTS))), []
        await asyncio.sleep(0)  # this process encodes the large requests now, not while it times a small one
        while not load.done():
            waits.append(await bench.ask(proxy, "light"))
        if failed := [reply for reply in await load if not reply.finished]:
            raise Unmeasurable(f"The {proxy} proxy answered {failed[0].status}: {failed[0].error[:500]}")
        return max(waits)

    waits = await in_turns(_PAIR, 6, longest_wait, pause=1)
    yield ratio("longest wait beside a caller's six 5 MB requests", waits["plugin"], waits["stock"], 2)


async def round_trips(bench):
    cases = {"small": ("small",), "large": ("large", _long_history()), "without an id": (None,)}
    trips = {name: statistics.median([await _trips(bench, *case) for _ in range(5)]) for name, case in cases.items()}
    detail = ", ".join(f"{name} {count}" for name, count in trips.items())
    yield Row("Redis round trips before the upstream call", max(trips.values()), 1, detail, unit="")


async def _trips(bench, *turn):
    async def reads():
        return (await bench.redis.info("stats"))["total_reads_processed"]

    account = "five-0"
    bench.provider.set(account, fault="hang", times=1)
    await asyncio.sleep(0.1)
    before = await reads()
    asking = asyncio.create_task(bench.ask("plugin", *turn))
    while bench.provider.accounts()[account]["times"] and not asking.done():
        await asyncio.sleep(0.01)
    count, held = await reads() - before - 1, not asking.done()  # one of the reads was our own question
    bench.provider.set(account, fault=None, times=None)
    await asking
    if not held:
        raise Unmeasurable(f"The request did not go to {account}.")
    return count


async def accounts(bench):
    own = await in_turns(list(COMBOS), 150, lambda combo: bench.own_time("accounts", combo=combo))
    sides = [(proxy, combo) for proxy in _PAIR for combo in COMBOS]
    whole = await in_turns(sides, 100, lambda side: bench.ask(side[0], "accounts", combo=side[1]))
    fifty, five = ((whole["plugin", combo] - whole["stock", combo]) * 1000 for combo in ("fifty", "five"))
    more = f"; the whole request is {fifty:+.2f} and {five:+.2f} ms over stock"
    yield ratio("own time, 50 accounts against 5", own["fifty"], own["five"], 1.5, more)


async def sessions(bench):
    await _copy_sessions(bench)
    rng, in_use = random.Random(0), _FEW

    async def own_time(live):
        nonlocal in_use
        if live != in_use:
            await bench.redis.swapdb(0, 1)
            in_use = live
        return await bench.own_time(f"live{rng.randrange(live)}")

    own = await in_turns([_FEW, _MANY], 400, own_time)
    yield ratio(f"own time, {_MANY:,} live sessions against {_FEW:,}", own[_MANY], own[_FEW], 1.1)


async def _copy_sessions(bench):
    """Leaves the few in database 0, and the many in database 1."""
    await bench.ask("plugin", "original")
    keys = await bench.redis.keys("context_relay:*{original}*")
    if not keys:
        raise Unmeasurable("A session left no keys in Redis.")
    for database, count in enumerate((_FEW, _MANY)):
        for first in range(0, count, 1000):
            await bench.redis.eval(_COPY, len(keys), *keys, first, first + 999, database)


MEASURES = (small, throughput, large, chunks, memory, round_trips, accounts, sessions, heavy_caller)
