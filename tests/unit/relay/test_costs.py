"""Quotas in dollars and by the calendar, and what a turn is counted as."""

import asyncio
from datetime import datetime

import pytest

from litellm_context_relay.accounts.prices import read_prices
from litellm_context_relay.config.account import read_account_settings
from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay.ports import ClientGone
from tests.support.fake_upstream import FakeUpstream

pytestmark = pytest.mark.anyio

PRICES = read_prices({"input_cost_per_token": 0.001, "output_cost_per_token": 0.01}, {})
EVENING = datetime.fromisoformat("2027-01-15T20:00-08:00").timestamp()
MIDNIGHT = EVENING + 4 * 3600
PACIFIC = {"resets": "00:00", "timezone": "America/Los_Angeles"}


def capped(**quota):
    return {"prices": PRICES, "settings": read_account_settings({"quota": quota})}


async def test_dollars_are_claimed_before_the_call_and_corrected_after_it(make_pool):
    pool = make_pool(a=capped(dollars=10, window="1h"), b={})
    gate = pool["a"].gate = asyncio.Event()
    pool["a"].reports, slow = 7000, asyncio.create_task(pool.chat(session="slow").grow(11).say())
    while not pool.calls:
        await asyncio.sleep(0.001)
    assert (await pool.chat(session="meanwhile").say()).account == "b"
    gate.set()
    assert (await slow).event.used == pytest.approx(0.702)


async def test_summaries_are_paid_from_a_quota_in_dollars(make_pool):
    pool = make_pool(a=capped(dollars=100, window="1h"), b={})
    pool["a"].reports, pool.summary_tokens = 86_000, 3000
    await pool.chat().say()
    pool["a"].reports = 980
    after = await pool.chat(session=None).say()
    assert len(pool.summaries) == 1 and after.event.used == pytest.approx((86.02 + 3 + 1) / 100)


async def test_a_quota_is_whole_again_at_its_reset_however_late_it_was_first_used(make_pool):
    pool = make_pool(a=capped(requests=2, **PACIFIC), b={})
    pool.now = EVENING
    results = [await pool.chat(session=str(n)).say() for n in range(3)]
    assert [result.account for result in results] == list("aab") and results[0].event.resets_at == MIDNIGHT
    pool.now = MIDNIGHT - 1
    assert (await pool.chat(session="late").say()).account == "b"
    pool.now = MIDNIGHT
    event = (await pool.chat(session="early").say()).event
    assert (event.account, event.used, event.resets_at) == ("a", 0.5, MIDNIGHT + 86400)


@pytest.mark.parametrize(
    ("fault", "stated", "back_at"),
    [(Fault.SPENT, None, MIDNIGHT), (Fault.SPENT, EVENING + 900, EVENING + 900), (Fault.AUTH, None, EVENING + 300)],
)
async def test_a_spent_quota_with_no_stated_end_cools_until_the_reset(make_pool, fault, stated, back_at):
    pool = make_pool(a=capped(requests=100, **PACIFIC), b={})
    pool.now = EVENING
    pool["a"].fail(fault, retry_at=stated)
    assert (await pool.chat().say()).event.accounts[0].retry_at == pytest.approx(back_at, abs=0.1)


async def test_input_is_cold_after_a_move_or_a_new_compaction_and_only_then(make_pool):
    async def is_cold():
        (call,) = (await chat.say()).event.calls
        assert call.cold_tokens in (0, call.input_tokens)
        return call.cold_tokens > 0

    pool = make_pool(a={"window": 8000}, b={"window": 8000}, c={"window": 8000})
    chat = pool.chat()
    pool["a"].fail(Fault.SPENT)
    assert [await is_cold(), await is_cold()] == [False, False]
    pool["b"].fail(Fault.SPENT)
    assert [await is_cold(), await is_cold()] == [True, False]
    for _ in range(2):
        chat.grow(10)
        assert [await is_cold(), await is_cold()] == [True, False]


async def test_a_broken_answer_counts_what_was_sent_and_one_from_litellms_cache_nothing(make_pool):
    pool = make_pool(settings={"resume": False}, a={"prices": PRICES})
    pool["a"].breaks, chat = 1, pool.chat().grow(2)
    (broken,) = (await chat.say()).event.calls
    assert 1900 < broken.input_tokens < 2100 and broken.nanodollars == broken.input_tokens * 10**6
    chat.cached = True
    assert (await chat.say()).event.calls == ()


async def test_a_new_compaction_is_counted_though_a_later_attempt_serves_it(make_pool):
    pool = make_pool(a={"window": 8000}, b={"window": 8000})
    chat = pool.chat().grow(20)
    pool["a"].fail(Fault.SPENT)
    first, second = await chat.say(), await chat.say()
    assert pool.tried() == "a b b" and (first.event.rung, second.event.rung) == ("summary", None)


async def test_no_account_is_asked_for_a_client_that_left_during_its_compaction(make_pool, monkeypatch):
    async def has_left(upstream):
        return bool(upstream.pool.summaries)

    monkeypatch.setattr(FakeUpstream, "client_gone", has_left)
    pool = make_pool(a={"window": 8000})
    assert isinstance((await pool.chat().grow(20).say()).error, ClientGone) and not pool.calls
