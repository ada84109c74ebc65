"""Readings and report counts stay bounded in Redis, and add up across workers."""

from collections import Counter
from itertools import pairwise

import pytest

from litellm_context_relay.events import tally as tally_module
from litellm_context_relay.events.event import CallUsage, Event
from litellm_context_relay.events.tally import HOUR, OTHERS, Tally
from litellm_context_relay.planning.history import KEPT_FOR, HistoryStore, Point
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.connect import connect
from tests.support.store import call, scan_all

pytestmark = pytest.mark.anyio
NOW = 1_800_000_000


async def stored_times(redis, keys, times):
    history, batch = HistoryStore(keys), Batch()
    for at in times:
        history.add(batch, "work", Point(at=at, windows={"5h": 0.5}))
        if len(batch) == 50:
            await redis.send(batch)
            batch = Batch()
    points = history.read(batch, "work", 0)
    await redis.send(batch)
    return [point.at for point in points()]


async def test_readings_are_thinned_with_age_and_dropped_after_a_week(redis_server, keys):
    redis_server.client.flushall()
    redis, hours = connect(redis_server.url, None), NOW - 3 * HOUR
    times = [*range(NOW - 9 * 86_400, hours, 450), *range(hours, NOW - 200, 20), *range(NOW - 200, NOW + 1)]
    kept = await stored_times(redis, keys, times)
    assert len(kept) <= 822 and kept[-1] == NOW and KEPT_FOR - HOUR < NOW - kept[0] <= KEPT_FOR
    for age, gap in [(50, 2), (HOUR, 80), (KEPT_FOR, 1350)]:
        assert max(new - old for old, new in pairwise(kept) if old > NOW - age) <= gap
    assert all([0 < await call(redis, "TTL", key) <= KEPT_FOR for key in await scan_all(redis, "*")])


async def test_a_late_or_repeated_reading_replaces_no_newer_one(redis, keys):
    assert await stored_times(redis, keys, [NOW + 1.5, NOW + 1.5, NOW + 0.5, NOW + 30.25]) == [NOW + 1.5, NOW + 30.25]


async def requests_by_caller(redis, keys, since=NOW):
    found = Counter()
    async for row, counts in Tally(keys).read(redis, since, NOW + 40 * HOUR):
        found[row.caller] += counts["requests"]
    return found


async def test_two_workers_counts_add_up_by_the_hour(redis, keys):
    calls = [CallUsage("work", 3 * 10**9)]
    for tally in (Tally(keys), Tally(keys)):
        for at in (NOW, NOW + 1, NOW + 20 * HOUR):
            tally.add(
                Event(at=at, kind="turn", combo="coder", account="work", caller="ann", user="\ud83d", calls=calls)
            )
        await tally.flush(redis)
        await tally.flush(redis)
    assert await requests_by_caller(redis, keys) == {"ann": 6}
    ((row, counts),) = [pair async for pair in Tally(keys).read(redis, NOW + HOUR, NOW + 40 * HOUR)]
    assert (row.user, counts["requests"], counts["input_tokens"]) == ("\ud83d", 2, 6 * 10**9)
    assert all([await call(redis, "TTL", key) > 29 * 24 * HOUR for key in await scan_all(redis, "*")])


async def test_callers_past_the_limit_are_counted_together(redis, keys, monkeypatch):
    monkeypatch.setattr(tally_module, "MOST_ROWS", 5)
    for worker in "ab":
        tally = Tally(keys)
        for n in range(20):
            tally.add(Event(at=NOW, kind="turn", combo="coder", caller=f"{worker}{n}"))
        await tally.flush(redis)
    found = await requests_by_caller(redis, keys)
    assert (len(found), found.total(), found[OTHERS]) == (6, 40, 35)
