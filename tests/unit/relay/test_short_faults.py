"""A short fault costs little: it is waited out, or the session comes back to its warm prompt cache."""

import pytest

from litellm_context_relay.core.records import Fault
from litellm_context_relay.relay import failover

pytestmark = pytest.mark.anyio

UNSUPPORTED = "anthropic does not support parameters: ['{}'], for model=claude."


@pytest.fixture
def waiting_pool(make_pool, monkeypatch):
    """A pool whose clock moves while a request is held."""

    def make(**options):
        pool = make_pool(**options)
        monkeypatch.setattr(failover, "sleep", pool.pass_time)
        return pool

    return make


async def moved(pool, fault):
    chat = pool.chat()
    assert (await chat.say()).account == "a"
    pool["a"].fail(fault, retry_at=None if fault is Fault.SERVER else pool.now + (95 if fault is Fault.AUTH else 3))
    assert (await chat.say()).account == "b"
    return chat


@pytest.mark.parametrize(
    ("fault", "later", "settings", "account"),
    [
        (Fault.RATE_LIMIT, 1, {}, "b"),
        (Fault.RATE_LIMIT, 7, {}, "a"),
        (Fault.SPENT, 7, {}, "a"),
        (Fault.SERVER, 1, {}, "b"),
        (Fault.SERVER, 7, {}, "a"),
        (Fault.SERVER, 301, {}, "b"),
        (Fault.SERVER, 7, {"return_after": "never"}, "b"),
        (Fault.AUTH, 100, {}, "b"),
    ],
)
async def test_a_session_goes_home_while_its_cache_is_warm(make_pool, fault, later, settings, account):
    pool = make_pool(a={}, b={}, settings=settings)
    chat = await moved(pool, fault)
    await pool.pass_time(later)
    assert (await chat.say()).account == account


async def test_a_session_that_another_requests_rate_limit_moved_goes_home_too(make_pool):
    pool = make_pool(a={}, b={})
    chat = pool.chat()
    await chat.say()
    pool["a"].fail(Fault.RATE_LIMIT)
    assert [(await each.say()).account for each in (pool.chat(session="other"), chat)] == ["b", "b"]
    await pool.pass_time(7)
    assert "cache is still warm" in (await chat.say()).event.reason


async def test_requests_that_meet_one_short_outage_do_not_make_it_a_long_one(make_pool):
    pool = make_pool(a={}, b={})
    for account in "ab":
        pool[account].fail(Fault.SERVER, times=4)
    for number in range(4):
        assert (await pool.chat(session=f"s{number}").say()).error
    await pool.pass_time(6)
    assert (await pool.chat().say()).event.accounts[0].reason == "ready"


async def test_after_three_failed_returns_it_stays(make_pool):
    pool = make_pool(a={}, b={})
    chat = await moved(pool, Fault.RATE_LIMIT)
    pool.tried()
    for _ in range(5):
        await pool.pass_time(10)
        pool["a"].failures.clear()
        pool["a"].fail(Fault.RATE_LIMIT, retry_at=pool.now + 3)
        await chat.say()
    assert pool.tried() == "a b a b a b b b"


@pytest.mark.parametrize(("back_in", "account", "action"), [(3, "a", "waited"), (60, "b", "compacted")])
async def test_a_short_wait_beats_a_compaction(waiting_pool, back_in, account, action):
    pool = waiting_pool(a={}, b={"window": 8000})
    pool["a"].fail(Fault.RATE_LIMIT, retry_at=pool.now + back_in)
    result = await pool.chat().grow(12).say()
    assert result.account == account and action in result.actions and bool(pool.summaries) == (account == "b")


async def test_a_session_that_is_compacted_already_does_not_wait(waiting_pool):
    pool = waiting_pool(a={}, b={"window": 8000})
    pool["a"].fail(Fault.RATE_LIMIT, retry_at=pool.now + 40)
    chat = pool.chat().grow(12)
    assert (await chat.say()).account == "b"
    await pool.pass_time(35)
    assert (await chat.say()).actions == {"compacted"}


@pytest.mark.parametrize("fault", [Fault.UNSUPPORTED, Fault.UNEXPLAINED])
async def test_a_sampling_hint_is_dropped_only_to_avoid_a_compaction(make_pool, fault):
    pool = make_pool(a={}, b={"window": 8000})
    pool["a"].fail(fault, times=2, message=UNSUPPORTED.format("seed"))
    short = await pool.chat(session="short", seed=1).say()
    assert short.account == "b" and "a: it cannot take this request's seed" in short.event.reason
    long = await pool.chat(seed=1, top_p=0.9).grow(12).say()
    assert (long.account, long.actions) == ("a", {"adapted"}) and "seed" in long.event.reason
    assert pool.calls[-1].body.keys() == {"messages", "top_p"}


async def test_any_other_parameter_stays_and_the_reason_names_it(make_pool):
    pool = make_pool(a={}, b={"window": 8000})
    pool["a"].fail(Fault.UNSUPPORTED, message=UNSUPPORTED.format("logprobs"))
    result = await pool.chat(logprobs=True).grow(12).say()
    assert result.account == "b" and "a: model does not support logprobs" in result.event.reason
