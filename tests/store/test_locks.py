import asyncio
import json

import pytest

from litellm_context_relay.store.locks import Locks
from tests.support.store import call, eventually

pytestmark = pytest.mark.anyio

KEY = "context_relay:lock:job"


async def test_one_of_a_hundred_callers_wins(redis, keys):
    everyone_tried = asyncio.Barrier(100)

    async def contend():
        async with Locks(redis, keys).hold(KEY) as won:
            await everyone_tried.wait()
            return won

    assert sum(await asyncio.gather(*(contend() for _ in range(100)))) == 1
    assert await call(redis, "EXISTS", KEY) == 0


async def test_a_lock_has_an_owner_and_an_expiry_and_a_loser_leaves_it_alone(redis, keys):
    locks = Locks(redis, keys)
    async with locks.hold(KEY) as first:
        async with locks.hold(KEY) as second:
            assert (first, second) == (True, False)
        assert json.loads(await call(redis, "GET", KEY)).keys() == {"v", "owner"}
        assert 0 < await call(redis, "TTL", KEY) <= 30


async def test_a_lock_on_a_record_does_not_overwrite_it(redis, keys):
    record = keys.key("handoff", "s1")
    await call(redis, "SET", record, "kept")
    async with Locks(redis, keys).hold(record) as won:
        assert won
        assert await call(redis, "EXISTS", "context_relay:lock:handoff:s1") == 1
    assert await call(redis, "GET", record) == "kept"


async def test_a_held_lock_is_renewed(redis, keys):
    async with Locks(redis, keys).hold(KEY, ttl=0.9):
        await asyncio.sleep(1)
        assert await call(redis, "EXISTS", KEY) == 1


async def test_a_lock_that_passed_to_another_owner_is_neither_renewed_nor_released(redis, keys):
    async with Locks(redis, keys).hold(KEY, ttl=0.15):
        await call(redis, "SET", KEY, "another", "EX", 100)
        await asyncio.sleep(0.1)
    assert await call(redis, "GET", KEY) == "another"
    assert await call(redis, "TTL", KEY) > 50


async def test_a_cancelled_holder_releases(redis, keys):
    async def hold():
        async with Locks(redis, keys).hold(KEY):
            await asyncio.Event().wait()

    holder = asyncio.create_task(hold())
    await eventually(lambda: call(redis, "EXISTS", KEY))
    holder.cancel()
    await asyncio.wait([holder])
    assert await call(redis, "EXISTS", KEY) == 0


async def test_shutdown_releases_every_lock(redis, keys):
    locks = Locks(redis, keys)
    async with locks.hold(KEY), locks.hold(keys.key("lock", "other")):
        await locks.release_all()
        assert await call(redis, "DBSIZE") == 0
