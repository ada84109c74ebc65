"""A client retries a stream that broke after content, and that retry goes to another account whatever else happens."""

import asyncio

import pytest

from litellm_context_relay.core.records import Fault
from tests.support.fake_streams import Say, StreamedTalk
from tests.support.redis_servers import RedisServer

pytestmark = pytest.mark.anyio
with_and_without_an_id = pytest.mark.parametrize("session", ["main", None])


@with_and_without_an_id
async def test_a_retry_that_comes_after_the_accounts_pause_still_goes_elsewhere(make_pool, session):
    pool = make_pool(a={}, b={})
    chat = pool.chat(session=session)
    await chat.say()
    pool["a"].breaks = 1
    await chat.say(delivered=False)
    await pool.pass_time(120)
    assert (await chat.send()).account == "b"
    assert (await pool.chat(session="other").say()).account == "a"


async def test_a_retry_prefers_even_an_account_that_has_just_failed(make_pool):
    pool = make_pool(a={}, b={})
    pool["a"].fail(Fault.SERVER)
    pool["b"].breaks = 9
    chat = pool.chat()
    await chat.say(delivered=False)
    assert (await chat.send()).account == "a" and pool.tried() == "a b a"


async def test_the_only_account_gets_the_retry(make_pool):
    pool = make_pool(a={})
    pool["a"].breaks = 1
    chat = pool.chat()
    await chat.say(delivered=False)
    assert (await chat.send()).event.kind == "turn" and pool.tried() == "a a"


async def test_a_slow_turn_that_began_before_the_break_does_not_erase_it(make_pool):
    pool = make_pool(a={}, b={})
    chat = pool.chat()
    await chat.say()
    pool.tried()
    gate = pool["a"].gate = asyncio.Event()
    slow = asyncio.create_task(chat.send())
    while not pool.calls:
        await asyncio.sleep(0)
    pool["a"].breaks = 1
    await chat.say(delivered=False)
    gate.set()
    await slow
    await pool.pass_time(120)
    assert (await chat.send()).account == "b"


@with_and_without_an_id
async def test_what_a_full_redis_refused_holds_on_its_worker_until_a_later_turn_is_stored(make_pool, tmp_path, session):
    with RedisServer(tmp_path) as server:
        pool = make_pool(a={}, b={}, c={}, redis_url=server.url, settings={"return_after": "never"})
        chat = pool.chat(session=session)
        await chat.say()
        chat.messages.append({"role": "user", "content": "Go on."})
        server.client.config_set("maxmemory", 1)
        pool["a"].breaks = 1
        await chat.send(delivered=False, worker=0)
        await pool.pass_time(120)
        assert (await chat.send(worker=0)).actions == {"switched", "degraded"}
        stayed = await chat.send(worker=0)
        assert (stayed.account, stayed.actions) == ("b", {"degraded"})

        server.client.config_set("maxmemory", 0)
        await pool.pass_time(1)
        for name in "ab":
            pool[name].fail(Fault.RATE_LIMIT)
        assert (await chat.send(worker=1)).account == "c"
        await pool.pass_time(120)
        assert (await chat.send(worker=0)).account == "c"


@with_and_without_an_id
async def test_only_a_second_break_in_a_row_is_worth_a_compaction(make_pool, session):
    pool = make_pool(a={}, b={"window": 4000})
    chat = pool.chat(session=session)
    chat.grow(10)
    pool["a"].breaks = 9
    await chat.say(delivered=False)
    await chat.send(delivered=False)
    assert "compacted" in (await chat.send()).event.actions and pool.tried() == "a a b"


async def test_an_answer_that_breaks_twice_is_finished_from_a_compacted_history(make_pool):
    pool, whole = make_pool(a={}, b={"window": 4000}), "The pump failed, because its seal had dried out in the summer."
    talk = StreamedTalk(pool, "chat", Say(whole, breaks_after=5), Say(whole, breaks_after=8), Say(whole))
    talk.items = pool.chat().grow(10).messages
    heard = await talk.say()
    assert (heard.text, heard.failed, pool.tried()) == (whole, False, "a a b")
