import asyncio
from contextlib import suppress

import pytest

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.store.connect import connect
from tests.support.redis_servers import HOST, RedisServer, sentinel_group
from tests.support.store import call, eventually

pytestmark = pytest.mark.anyio


@pytest.fixture
def group(tmp_path):
    with sentinel_group(tmp_path, password="for-data", sentinel_password="for-sentinel") as servers:
        yield servers


def client_via(*sentinels, service="main"):
    nodes = [[HOST, sentinel.port] for sentinel in sentinels]
    secrets = {"password": "for-data", "sentinel_password": "for-sentinel"}
    return connect(None, {"sentinel_nodes": nodes, "service_name": service, **secrets})


async def traffic(redis, name, outcomes):
    while True:
        batch = Batch()
        batch.script("litellm_context_relay.store", "lock_take", [f"lock:{name}"], [name, 9000])
        batch.add("SET", name, len(outcomes))
        echo = batch.add("ECHO", name)
        with TimeBudget() as request, suppress(StoreError):
            await redis.send(batch)
        outcomes.append("degraded" if request.degraded else echo.value == name)
        await asyncio.sleep(0.01)


@pytest.mark.parametrize("planned", [False, True])
async def test_traffic_follows_a_failover(group, planned):
    sentinel, primary, replica = group
    redis, outcomes = client_via(sentinel), []
    callers = [asyncio.create_task(traffic(redis, f"caller{i}", outcomes)) for i in range(10)]
    await eventually(lambda: len(outcomes) > 30 and replica.client.exists("caller0"))
    assert set(outcomes) == {True}
    if planned:
        sentinel.client.sentinel_failover("main")
    else:
        primary.stop()

    async def on_the_new_primary():
        with suppress(StoreError):
            return f"tcp_port:{replica.port}" in await call(redis, "INFO", "server")

    await eventually(on_the_new_primary)
    settled = len(outcomes) + len(callers)
    await eventually(lambda: len(outcomes) > settled + 30)
    assert not any(caller.done() for caller in callers)
    for caller in callers:
        caller.cancel()
    assert set(outcomes[settled:]) == {True}
    assert set(outcomes) == ({True} if planned else {True, "degraded"})
    assert int(replica.client.get("caller0")) >= settled


async def test_absent_sentinels_fail_no_send(group, tmp_path):
    sentinel, primary, _ = group
    with RedisServer(tmp_path, sentinel=True) as silent, silent.frozen():
        redis = client_via(silent, sentinel)
        assert await call(redis, "SET", "a", 1) == "OK"
        sentinel.stop()
        primary.client.client_kill_filter(_type="normal")
        await asyncio.sleep(0.01)  # the loop hears that the connection has closed
        assert await call(redis, "GET", "a") == "1"
    assert redis.describe() == f"sentinel (main via {HOST}:{silent.port}, {HOST}:{sentinel.port})"


async def test_an_unknown_service_is_named(tmp_path):
    with (
        RedisServer(tmp_path, sentinel=True, password="for-sentinel") as sentinel,
        pytest.raises(StoreError, match="No master found for 'mian'"),
    ):
        await call(client_via(sentinel, service="mian"), "PING")
