"""Which accounts one request is tried on, and what its caller gets when none serves."""

import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay import failover
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, TooLong

pytestmark = pytest.mark.anyio


async def test_a_request_goes_through_each_failing_account_once_and_both_workers_learn(make_pool):
    pool = make_pool(a={}, b={}, c={}, d={}, e={})
    for name, fault in zip("abcd", (Fault.SPENT, Fault.AUTH, Fault.RATE_LIMIT, Fault.SERVER), strict=True):
        pool[name].fail(fault)
    assert (await pool.chat().say()).account == "e" and pool.tried() == "a b c d e"
    other = pool.chat(session="other")
    assert [(await other.say()).account for _ in range(2)] == ["e", "e"] and pool.tried() == "e e"


async def test_only_the_last_account_gets_the_operators_retries(make_pool):
    pool = make_pool(a={}, b={})
    pool.retries = 2
    pool["a"].fail(Fault.SERVER, times=9)
    pool["b"].fail(Fault.SERVER, times=9)
    result = await pool.chat().say()
    assert pool.tried() == "a b b b" and str(result.error.error) == "b's own error"


async def test_a_refusal_of_policy_ends_the_request_and_cools_nothing(make_pool):
    pool = make_pool(a={}, b={})
    pool["a"].fail(Fault.REQUEST)
    chat = pool.chat()
    assert isinstance((await chat.say()).error, AttemptFailed)
    assert (await chat.say()).account == "a" and pool.tried() == "a a"


async def test_with_all_out_the_refusal_has_each_reason_and_the_earliest_reset(make_pool):
    pool = make_pool(a={}, b={})
    pool["a"].fail(Fault.SPENT, retry_at=pool.now + 5000)
    pool["b"].fail(Fault.SPENT, retry_at=(soonest := pool.now + 200))
    chat = pool.chat()
    for error in [(await chat.say()).error for _ in range(2)]:
        assert isinstance(error, AllOut) and error.spent and error.retry_at == soonest
        assert "a: spent quota" in str(error) and "b: spent quota" in str(error)
    assert pool.tried() == "a b"


async def test_the_operators_fallbacks_come_before_a_hold(make_pool):
    pool = make_pool(a={})
    pool["a"].fail(Fault.RATE_LIMIT, retry_at=pool.now + 5)
    pool.fallback = "a fallback's response"
    result = await pool.chat().say()
    assert result.error is None and "waited" not in result.actions and pool.tried() == "a"


@pytest.mark.parametrize(("wait", "served"), [(20, True), (31, False)])
async def test_a_request_is_held_only_for_an_account_that_is_back_within_max_wait(make_pool, monkeypatch, wait, served):
    pool = make_pool(a={})
    pool["a"].fail(Fault.RATE_LIMIT, retry_at=pool.now + wait)
    monkeypatch.setattr(failover, "sleep", pool.pass_time)
    result = await pool.chat().say()
    assert (result.account == "a", "waited" in result.actions) == (served, served)


async def test_a_limit_of_the_proxy_moves_the_request_but_not_its_session(make_pool):
    pool = make_pool(a={}, b={})
    chat = pool.chat()
    await chat.say()
    pool["a"].fail(Fault.LOCAL_LIMIT)
    detour, after = await chat.say(), await chat.say()
    assert (detour.account, after.account) == ("b", "a") and not detour.actions | after.actions


async def test_an_overflow_teaches_the_window_to_both_workers(make_pool):
    pool = make_pool(a={}, b={})
    pool["a"].real_window = 8000
    assert (await pool.chat().grow(12).say()).account == "b"
    second = pool.chat(session="second").grow(14)
    assert [(await second.say()).account for _ in range(2)] == ["b", "b"]
    assert (await pool.chat(session="short").say()).account == "a" and pool.tried() == "a b b b a"


async def test_an_overflow_on_the_only_account_leads_to_a_compaction(make_pool):
    pool = make_pool(a={})
    pool["a"].real_window = 8000
    result = await pool.chat().grow(12).say()
    assert result.account == "a" and "compacted" in result.actions and pool.tried() == "a a"


async def test_a_message_that_fits_nowhere_is_refused_with_no_summary_call(make_pool):
    pool = make_pool(a={"window": 2000})
    result = await pool.chat().say("word " * 9000)
    assert isinstance(result.error, TooLong) and not pool.summaries and not pool.tried()


async def test_the_loop_ends_even_if_no_step_rules_anything_out(make_pool, monkeypatch):
    pool = make_pool(a={}, settings={"max_wait": 0})
    pool["a"].fail(Fault.UNSUPPORTED, times=1000)
    monkeypatch.setattr(failover, "after_failure", lambda state, *_: state)
    assert (await pool.chat().say()).error and len(pool.calls) < 100
