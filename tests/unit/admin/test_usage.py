"""The report's costs and end users, from events."""

import pytest

from litellm_context_relay.admin import usage
from litellm_context_relay.events import tally
from litellm_context_relay.events.event import CallUsage
from litellm_context_relay.store.batch import Batch
from tests.support.store import call, scan_all

pytestmark = pytest.mark.anyio

CENT = CallUsage("a", 100, nanodollars=10**7)


async def report(pool):
    return await usage.usage_report(pool.workers[0], pool.combos, None, None)


async def test_each_end_user_has_a_row_and_each_round_counts_on_its_own_account(make_pool):
    pool = make_pool(a={}, b={})
    await pool.report(calls=[CENT])
    await pool.report(calls=[CENT, CallUsage("b", 900, 5, 3 * 10**7, 200, 700)], account="b", end_user="eve")
    await pool.report(calls=[CENT], end_user="eve", kind="summary_call")
    await pool.report(calls=[CENT, CENT], end_user="eve", caller="bob")
    found = await report(pool)
    assert (found.requests, found.cost, found.summary_cost) == (3, 0.08, 0.01)
    assert (found.input_tokens, found.cached_tokens, found.cold_tokens) == (1400, 200, 700)
    rows = [(row.caller, row.end_user, row.requests, row.cost) for row in found.callers]
    assert rows == [("ann", "eve", 1, 0.05), ("bob", "eve", 1, 0.02), ("ann", None, 1, 0.01)]
    assert [(used.account, used.cost) for used in found.callers[0].accounts] == [("b", 0.03), ("a", 0.02)]


@pytest.mark.parametrize(("hours", "end_users"), [(1, 10), (4, 24)])
async def test_endless_end_users_lose_no_count_and_crowd_out_no_caller(make_pool, monkeypatch, hours, end_users):
    monkeypatch.setattr(tally, "MOST_END_USERS", 10)
    monkeypatch.setattr(tally, "MOST_ROWS", 20)
    monkeypatch.setattr(usage, "_MOST_CALLERS", 26)
    pool = make_pool(a={})
    worker, first_hour = pool.workers[0], pool.now // 3600 * 3600
    for hour in range(hours):
        pool.now = first_hour + hour * 3600
        for n in range(90):
            await pool.report(calls=[CENT], end_user=f"{hour}-{n}")
            if n % 30 == 29:
                assert len(worker.reporter.tally._pending) <= 11
                await worker.reporter.tally.flush(worker.redis)
        await pool.report(calls=[CENT], caller="bob")
    found = await report(pool)
    rest = {row.caller: row.requests for row in found.callers if row.end_user is None}
    assert rest == {"ann": 90 * hours - end_users, "bob": hours} and len(found.callers) == end_users + 2
    assert found.requests == 91 * hours and found.cost == pytest.approx(sum(row.cost for row in found.callers))
    assert max([await call(worker.redis, "HLEN", key) for key in await scan_all(worker.redis, "*:report:*")]) == 11


async def test_rows_from_before_costs_were_counted_add_up_with_new_ones(make_pool):
    pool = make_pool(a={})
    batch, key = Batch(), f"context_relay:report:{int(pool.now // 3600 * 3600)}"
    batch.add("HSET", key, '["combo", "a", "ann", null, null, null, null]', "4 0 0 0 0 0 0 2 20000000 8205 24 0 0")
    await pool.workers[0].redis.send(batch)
    await pool.report(calls=[CENT])
    (row,) = (await report(pool)).callers
    assert (row.requests, row.input_tokens, row.cost) == (5, 8305, 0.03)
