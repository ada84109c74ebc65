"""What every back end does alike."""

import asyncio
import random

import pytest

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store.backends import Embedded
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.store.client import RedisClient
from tests.support.store import call, eventually, scan_all

pytestmark = pytest.mark.anyio


async def test_replies_have_the_same_shapes(redis):
    batch = Batch()
    expected = [
        (batch.add("SET", "a", "é\r\n", "PX", 9000), "OK"),
        (batch.add("SET", "a", "x", "NX"), None),
        (batch.add("MGET", "a", "none"), ["é\r\n", None]),
        (batch.add("HSET", "h", "n", 1, "f", 0.5), 2),
        (batch.add("hgetall", "h"), {"n": "1", "f": "0.5"}),
        (batch.add("HGETALL", "none"), {}),
        (batch.add("ZADD", "z", 2, "m"), 1),
        (batch.add("ZRANGE", "z", 0, -1, "WITHSCORES"), ["m", "2"]),
        (batch.add("ZSCORE", "z", "m"), "2"),
        (batch.add("SADD", "s", "m"), 1),
        (batch.add("SMEMBERS", "s"), ["m"]),
        (batch.script("litellm_context_relay.store", "lock_take", ["lock"], ["me", 9000]), 1),
    ]
    assert len(batch) == len(expected)
    assert all(command.value is None for command, _ in expected)
    await redis.send(batch)
    assert [command.value for command, _ in expected] == [value for _, value in expected]


async def test_a_refused_command_or_a_damaged_value_spoils_no_other(redis):
    batch = Batch()
    batch.add("SET", "a", b"\xff")
    refused, damaged, missing = batch.add("HGETALL", "a"), batch.add("GET", "a"), batch.add("GET", "none")
    with TimeBudget() as request, pytest.raises(StoreError, match="HGETALL: WRONGTYPE"):
        await redis.send(batch)
    assert (refused.answered, damaged.value, missing.answered) == (False, "\ufffd", True)
    assert request.degraded
    assert redis.healthy


def test_a_bad_argument_fails_as_it_is_added():
    with pytest.raises(TypeError, match="NoneType"):
        Batch().add("SET", "a", None)


async def test_a_large_value_comes_back_whole(redis):
    value = "0123456789" * 300_000
    await call(redis, "SET", "a", value)
    assert await call(redis, "GET", "a") == value


async def test_cancelled_sends_never_give_their_replies_to_others(redis):
    rng, tasks = random.Random(2), []
    for i in range(1000):
        tasks.append(asyncio.create_task(call(redis, "ECHO", i)))
        if rng.random() < 0.3:
            await asyncio.sleep(0)
            rng.choice(tasks[-5:]).cancel()
    await asyncio.wait(tasks)
    answered = {i: task.result() for i, task in enumerate(tasks) if not task.cancelled()}
    assert 500 < len(answered) < 1000
    assert all(reply == str(i) for i, reply in answered.items())


async def test_scan_finds_every_match(redis):
    wanted = {f"mine:{i}" for i in range(90)}
    await asyncio.gather(*(call(redis, "SET", key, 1) for key in [*wanted, "other"]))
    assert set(await scan_all(redis, "mine:*")) == wanted


async def test_closing_leaves_no_task_behind(redis):
    before = asyncio.all_tasks()
    await call(redis, "PING")
    await redis.close()
    assert asyncio.all_tasks() == before
    with pytest.raises(StoreError, match="closed"):
        await call(redis, "PING")


def test_a_client_works_on_one_event_loop_after_another(redis):
    asyncio.run(call(redis, "SET", "a", "kept"))
    assert asyncio.run(call(redis, "GET", "a")) == "kept"


async def test_a_task_started_in_a_request_does_not_inherit_its_budget(redis):
    with TimeBudget(0) as request:
        later = asyncio.create_task(call(redis, "PING"))
    assert await later == "PONG"
    assert not request.degraded
    with request, pytest.raises(StoreError, match="waited long enough"):
        await call(redis, "PING")
    assert request.degraded


async def test_the_embedded_store_frees_expired_keys_that_nobody_reads():
    backend = Embedded()
    backend.watch_seconds = 0.05
    await call(RedisClient(backend), "SET", "a", "text", "PX", 20)
    held = backend.server.dbs[0]._dict  # any public view would free the key itself
    assert held
    await eventually(lambda: not held)


async def test_what_a_request_with_no_budget_skipped_can_be_made_up_once_a_send_succeeds(redis):
    await call(redis, "SET", "a", "stale")
    redis.after_recovery.append(lambda: call(redis, "DEL", "a"))
    with TimeBudget(0), pytest.raises(StoreError):
        await call(redis, "DEL", "a")

    async def gone():
        return not await call(redis, "EXISTS", "a")

    await eventually(gone)
