"""Reserves, the choice of the quota that resets soonest, and what summaries may take of an account."""

import asyncio

import pytest

from litellm_context_relay.accounts.health import Health
from litellm_context_relay.accounts.summary_budget import SummaryBudget
from litellm_context_relay.accounts.summary_queue import MOST_CALLS
from litellm_context_relay.config.account import AccountSettings, DeclaredQuota, Reserve
from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay.ports import AllOut, Sender

pytestmark = pytest.mark.anyio

RESERVED = {"settings": AccountSettings(reserve=Reserve(0.2, frozenset({"oncall"})))}


async def test_a_reserve_is_a_hard_stop(make_pool):
    pool = make_pool(a=RESERVED)
    pool["a"].used, chat = 0.8, pool.chat()
    await chat.say()
    await pool.pass_time(1000)  # past `recheck_after`
    error = (await chat.say()).error
    assert isinstance(error, AllOut) and "reserve" in str(error) and error.retry_at and pool.tried() == "a"


@pytest.mark.parametrize(
    ("field", "account"), [("team", "a"), ("team_alias", "a"), ("user", "a"), ("key", "a"), ("key_alias", "b")]
)
async def test_a_reserve_is_open_to_those_that_it_names_but_not_by_a_keys_alias(make_pool, field, account):
    pool = make_pool(a=RESERVED, b={})
    pool["a"].used = 0.82
    await pool.chat().say()
    assert (await pool.chat(session="new", request={"sender": Sender(**{field: "oncall"})}).say()).account == account


@pytest.mark.parametrize(("used", "summaries", "next_account"), [(0.67, 0, "a"), (0.68, 1, "a"), (0.76, 0, "b")])
async def test_thresholds_count_from_what_the_caller_may_use(make_pool, used, summaries, next_account):
    pool = make_pool(a=RESERVED, b={})
    pool["a"].used, chat = used, pool.chat()
    await chat.say()
    assert len(pool.summaries) == summaries and (await chat.say()).account == next_account


async def test_background_summaries_take_at_most_a_third_of_what_is_left(make_pool):
    limit = 2_000_000
    pool = make_pool(a={"settings": AccountSettings(quota=(DeclaredQuota("tokens", limit, 3600, None),))}, b={})
    pool["a"].reports = int(limit * 0.85)
    await pool.chat(request={"verbatim": True}).say()
    pool["a"].reports, pool.summary_tokens = 100, 5000
    for n in range(60):
        assert (await pool.chat(session=str(n)).say()).account == "a"
    assert 0.5 < len(pool.summaries) * 5000 / (limit * 0.15 / 3) <= 1


@pytest.mark.parametrize(("minute_used", "action"), [(0.5, "compacted"), (0.51, "continued")])
async def test_no_summary_starts_on_an_account_with_under_half_of_its_minute_left(make_pool, minute_used, action):
    pool = make_pool(a={"window": 8000})
    pool["a"].used, pool["a"].resets_in = minute_used, 60
    chat = pool.chat()
    await chat.say()
    assert (await chat.grow(20).say()).actions == {action} and bool(pool.summaries) == (action == "compacted")


async def test_no_summary_starts_on_an_account_that_is_throttling_turns(make_pool):
    pool = make_pool(a={"window": 8000}, settings={"max_wait": 0})
    pool["a"].fail(Fault.RATE_LIMIT, retry_at=pool.now + 2)
    await pool.chat(session="other").say()
    await pool.pass_time(3)
    assert (await pool.chat().grow(20).say()).actions == {"continued"} and not pool.summaries


@pytest.mark.parametrize(("minute_used", "most"), [(None, MOST_CALLS), (0.4, 2)])
async def test_a_herd_shares_a_few_summary_calls_and_fewer_as_the_minute_runs_out(make_pool, minute_used, most):
    pool = make_pool(a={"window": 8000})
    pool["a"].used, pool["a"].resets_in = minute_used, 60
    await pool.chat().say()
    pool.summary_gate = asyncio.Event()
    herd = asyncio.gather(*(pool.chat(session=str(n), caller=str(n)).grow(12).say() for n in range(12)))
    while len(pool.summaries) < most:
        await asyncio.sleep(0.01)
    await asyncio.sleep(0.2)
    at_once = len(pool.summaries)
    pool.summary_gate.set()
    assert {result.account for result in await herd} == {"a"} and at_once == most < len(pool.summaries)


def test_the_summaries_of_one_quota_window_are_not_held_against_the_next():
    now = 0
    budget = SummaryBudget(lambda: now)
    assert budget.allows("a", Health(0.85, resets_at=100))
    budget.note_summary("a", 1000, Health(0.9, resets_at=100))
    assert not budget.allows("a", Health(0.9, resets_at=100))
    now = 500
    assert budget.allows("a", Health(0.9, resets_at=600))
