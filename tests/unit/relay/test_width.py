"""A combo of many accounts, of which most turns read only a few."""

import pytest

from litellm_context_relay.core.records import Fault

pytestmark = pytest.mark.anyio
WIDTH = 60


@pytest.fixture
def pool(make_pool):
    return make_pool(**{f"a{n}": {} for n in range(WIDTH)})


async def first_turn(pool, session, worker):
    await pool.chat(session=session).say(worker=worker)
    return pool.tried()


async def test_all_accounts_are_read_once_a_second_and_between_only_those_in_use(pool, monkeypatch):
    store, counts = pool.workers[0].accounts, []
    read = store.read
    monkeypatch.setattr(store, "read", lambda batch, names: counts.append(len(names)) or read(batch, names))
    for session in "123":
        await first_turn(pool, session, 0)
    pool.now += 1
    await first_turn(pool, "4", 0)
    assert counts == [WIDTH, 1, 1, WIDTH]


async def test_another_workers_cooldown_holds_at_once_on_an_account_that_was_not_read(pool):
    assert await first_turn(pool, "1", 1) == "a0"
    for name in ("a0", "a1", "a2"):
        pool[name].fail(Fault.SPENT)
    assert await first_turn(pool, "2", 0) == "a0 a1 a2 a3"
    assert await first_turn(pool, "3", 1) == "a3"


async def test_a_request_tries_each_account_once_and_its_record_stays_short(pool):
    *spent, last = pool.accounts
    for name in spent:
        pool[name].fail(Fault.SPENT)
    event = (await pool.chat().say()).event
    assert pool.tried().split() == [*spent, last] and event.account == last
    assert len(event.failed) == 20 and len(event.accounts) == 21 and "and more" in event.reason
