"""A real Redis that is frozen, gone, restarted, slow or full; and an event loop that is busy."""

import asyncio
import time

import pytest

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import REQUEST_SECONDS, TimeBudget
from litellm_context_relay.store.connect import connect
from litellm_context_relay.store.locks import Locks
from tests.support.redis_servers import HOST, RedisServer, free_port
from tests.support.store import call, eventually

pytestmark = pytest.mark.anyio


@pytest.fixture(params=["asyncio", "uvloop"])
def anyio_backend(request):
    """The proxy runs on uvloop, which orders timers and sockets differently."""
    pytest.importorskip(request.param)
    return "asyncio", {"use_uvloop": request.param == "uvloop"}


@pytest.fixture
def server(tmp_path):
    with RedisServer(tmp_path, password="hunter2") as server:
        yield server


@pytest.fixture
def redis(server):
    return connect(server.url)


def fails_without_waiting(redis):
    """The send raises before it first gives way to the event loop."""
    with pytest.raises(StoreError):
        call(redis, "PING").send(None)


async def hog(seconds):
    while True:
        time.sleep(seconds)
        await asyncio.sleep(0)


def recovery_of(redis):
    recovered = asyncio.Event()

    async def note():
        recovered.set()

    redis.after_recovery.append(note)
    return recovered


async def test_a_frozen_redis_costs_one_wait_and_is_found_again(server, redis, caplog):
    recovered = recovery_of(redis)
    await call(redis, "SET", "a", "right")
    with server.frozen():
        with TimeBudget() as request, pytest.raises(StoreError, match=f"no reply in {REQUEST_SECONDS} s"):
            await call(redis, "ECHO", "wrong")
        assert request.degraded
        assert request.left <= 0
        assert not redis.healthy
        with TimeBudget() as next_request:
            fails_without_waiting(redis)
        assert next_request.degraded
    await recovered.wait()
    assert await call(redis, "GET", "a") == "right"
    down, back = [record.getMessage() for record in caplog.records if record.name.startswith("litellm_context")]
    assert "is down" in down
    assert "is back" in back
    assert "hunter2" not in caplog.text


async def test_the_sends_of_one_request_share_its_time_budget(redis):
    with TimeBudget(0.3) as request, pytest.raises(StoreError):
        for _ in range(20):
            await call(redis, "BLPOP", "nothing", 0.1)  # a slow reply
    assert redis.healthy
    with request:
        fails_without_waiting(redis)
    assert await call(redis, "ECHO", "mine") == "mine"


async def test_one_callers_large_write_that_times_out_is_no_outage(server, redis):
    await call(redis, "PING")
    with server.frozen(), TimeBudget(0.45), pytest.raises(StoreError, match="no reply"):
        await call(redis, "SET", "a", "x" * 2_000_000)
    assert redis.healthy


async def test_a_redis_that_is_absent_at_first_is_found_later(server, redis):
    server.stop()
    with pytest.raises(StoreError, match="did not answer"):
        await call(redis, "PING")
    fails_without_waiting(redis)
    server.start()
    await eventually(lambda: redis.healthy)
    assert await call(redis, "PING") == "PONG"


async def test_a_restart_or_a_flush_between_requests_degrades_none(server, redis):
    await call(redis, "PING")
    for upset in (server.restart, server.client.script_flush, server.client.flushall):
        upset()
        await asyncio.sleep(0.01)  # the loop hears that the connection has closed
        batch = Batch()
        won = batch.script("litellm_context_relay.store", "lock_take", ["lock"], ["me", 9000])
        with TimeBudget() as request:
            await redis.send(batch)
        assert (won.value, request.degraded) == (1, False)


async def test_a_blocked_loop_is_not_a_dead_redis(redis):
    await call(redis, "PING")
    with TimeBudget(0.005) as request:  # less than one tick, so only a reply that is in the socket can win
        send = asyncio.create_task(call(redis, "PING"))
        await asyncio.sleep(0)
        await asyncio.sleep(0)
        time.sleep(0.2)
        assert await send == "PONG"
    assert not request.degraded


async def test_a_saturated_loop_degrades_none_of_many_requests(redis):
    async def request(i):
        with TimeBudget():
            return [await call(redis, "ECHO", i) for _ in range(2)]

    busy = asyncio.create_task(hog(0.02))
    replies = await asyncio.gather(*map(request, range(500)))  # connecting is part of it
    busy.cancel()
    assert replies == [[str(i)] * 2 for i in range(500)]


async def test_a_saturated_loop_still_notices_a_frozen_redis(server, redis):
    await call(redis, "PING")
    busy = asyncio.create_task(hog(0.02))
    with server.frozen(), TimeBudget(0.2), pytest.raises(StoreError, match="no reply"):
        await call(redis, "PING")
    busy.cancel()


@pytest.mark.parametrize("fault", ["full", "replica"])
async def test_a_redis_that_refuses_writes_still_serves_reads(server, redis, fault, caplog):
    recovered = recovery_of(redis)
    await call(redis, "SET", "a", "kept")
    start, end = {
        "full": (("CONFIG", "SET", "maxmemory", 1), ("CONFIG", "SET", "maxmemory", 0)),
        "replica": (("REPLICAOF", HOST, free_port()), ("REPLICAOF", "NO", "ONE")),
    }[fault]
    server.client.execute_command(*start)
    for _ in range(2):
        batch = Batch()
        batch.script("litellm_context_relay.store", "lock_take", ["lock"], ["me", 9000])
        batch.add("SET", "a", "lost")
        read = batch.add("GET", "a")
        with pytest.raises(StoreError, match=r"OOM|READONLY"):
            await redis.send(batch)
        assert (read.value, redis.healthy, bool(redis.problem)) == ("kept", True, True)
        assert await call(redis, "GET", "a") == "kept"
    assert caplog.text.count("refuses writes") == 1
    server.client.execute_command(*end)
    await call(redis, "SET", "a", "new")
    await recovered.wait()
    assert redis.problem is None


async def test_a_batch_whose_reply_was_lost_is_not_sent_again(server, redis):
    await call(redis, "PING")
    batch = Batch()
    batch.add("CLIENT", "REPLY", "OFF")
    batch.add("INCRBY", "used", 100)
    send = asyncio.create_task(redis.send(batch))
    await eventually(lambda: server.client.get("used"))
    server.client.client_kill_filter(_type="normal")
    with pytest.raises(StoreError, match="did not answer"):
        await send
    await eventually(lambda: redis.healthy)
    assert await call(redis, "GET", "used") == "100"


async def test_a_server_with_no_room_for_more_clients_is_soon_served_by_one_connection(server, redis):
    await call(redis, "PING")
    server.client.config_set("maxclients", 2)
    slow = asyncio.create_task(call(redis, "BLPOP", "nothing", 0.1))
    await eventually(lambda: slow.done() or server.client.info("clients")["blocked_clients"])
    await asyncio.gather(slow, call(redis, "PING"), return_exceptions=True)
    await eventually(lambda: redis.healthy)
    assert await call(redis, "PING") == "PONG"


async def test_a_release_missed_in_an_outage_is_made_up(server, redis, keys):
    key = keys.key("lock", "job")
    redis.after_recovery.append(lambda: 1 / 0)  # a failing callback stops no other
    async with Locks(redis, keys).hold(key, ttl=300):
        server.client.save()
        server.stop()
    server.start()
    assert server.client.exists(key)
    await eventually(lambda: not server.client.exists(key))


async def test_a_lock_cannot_be_won_while_redis_is_down(server, redis, keys):
    server.stop()
    with pytest.raises(StoreError):
        async with Locks(redis, keys).hold(keys.key("lock", "job")):
            pytest.fail("the body ran")


async def test_a_batch_is_one_round_trip_even_with_a_script_that_the_server_has_never_seen(server, redis):
    await call(redis, "PING")
    batch = Batch()
    batch.script("litellm_context_relay.store", "lock_take", ["lock"], ["me", 9000])
    for i in range(10):
        batch.add("GET", i)
    before = server.client.info("stats")["total_reads_processed"]
    await redis.send(batch)
    assert server.client.info("stats")["total_reads_processed"] - before == 2  # the batch, and this INFO
