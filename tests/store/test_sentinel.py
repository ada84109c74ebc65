import asyncio
from contextlib import suppress

import pytest

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import time_budget
from litellm_context_relay.store.connect import connect
from tests.support.redis_servers import HOST, RedisServer, sentinel_group
from tests.support.store import call, eventually

pytestmark = pytest.mark.anyio


@pytest.fixture
def group(tmp_path):
    with sentinel_group(tmp_path, password="for-data", sentinel_password="for-sentinel") as servers:
        yield servers


def link_via(*sentinels, service="main"):
    nodes = [[HOST, sentinel.port] for sentinel in sentinels]
    secrets = {"password": "for-data", "sentinel_password": "for-sentinel"}
    return connect(None, {"sentinel_nodes": nodes, "service_name": service, **secrets})


async def traffic(link, name, outcomes):
    while True:
        batch = Batch()
        batch.script("litellm_context_relay.store", "lock_take", [f"lock:{name}"], [name, 9000])
        batch.add("SET", name, len(outcomes))
        echo = batch.add("ECHO", name)
        with time_budget() as request, suppress(StoreError):
            await link.send(batch)
        outcomes.append("degraded" if request.degraded else echo.value == name)
        await asyncio.sleep(0.01)


@pytest.mark.parametrize("planned", [False, True])
async def test_traffic_follows_a_failover(group, planned):
    sentinel, primary, replica = group
    link, outcomes = link_via(sentinel), []
    callers = [asyncio.create_task(traffic(link, f"caller{i}", outcomes)) for i in range(10)]
    await eventually(lambda: len(outcomes) > 30 and replica.client.exists("caller0"))
    assert set(outcomes) == {True}
    if planned:
        sentinel.client.sentinel_failover("main")
    else:
        primary.stop()

    async def on_the_new_primary():
        with suppress(StoreError):
            return f"tcp_port:{replica.port}" in await call(link, "INFO", "server")

    await eventually(on_the_new_primary)
    settled = len(outcomes) + len(callers)
    await eventually(lambda: len(outcomes) > settled + 30)
    assert not any(caller.done() for caller in callers)
    for caller in callers:
        caller.cancel()
    assert set(outcomes[settled:]) == {True}
    assert set(outcomes) == ({True} if planned else {True, "degraded"})
    assert int(replica.client.get("caller0")) >= settled


async def test_absent_sentinels_cost_nothing(group, tmp_path):
    sentinel, primary, _ = group
    with RedisServer(tmp_path, sentinel=True) as silent, silent.frozen(), time_budget():
        link = link_via(silent, sentinel)
        assert await call(link, "SET", "a", 1) == "OK"
        sentinel.stop()
        primary.client.client_kill_filter(_type="normal")
        assert await call(link, "GET", "a") == "1"
    assert link.describe() == f"sentinel (main via {HOST}:{silent.port}, {HOST}:{sentinel.port})"


async def test_an_unknown_service_is_named(tmp_path):
    with (
        RedisServer(tmp_path, sentinel=True, password="for-sentinel") as sentinel,
        pytest.raises(StoreError, match="no Sentinel knows the service 'mian'"),
    ):
        await call(link_via(sentinel, service="mian"), "PING")
