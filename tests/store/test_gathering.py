"""What a worker saves Redis: it gathers the writes that nothing waits on, and sends a script's source once."""

import asyncio

import pytest

from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.connect import connect
from litellm_context_relay.store.outbox import Outbox
from tests.support.redis_servers import RedisServer

pytestmark = pytest.mark.anyio


@pytest.fixture
async def connected(tmp_path):
    with RedisServer(tmp_path) as server:
        redis = connect(server.url, None)
        yield redis, server.client
        await redis.close()


def calls_of(client, command):
    return client.info("commandstats").get(f"cmdstat_{command}", {}).get("calls", 0)


async def test_gathered_writes_go_by_themselves_and_only_the_last_of_one_name(connected):
    redis, client = connected
    outbox = Outbox(redis)
    for number in range(5):
        outbox.batch().add("INCRBY", "count", 1)
        outbox.put("latest", lambda batch, number=number: batch.add("SET", "latest", number))
    assert client.get("count") is None
    while client.get("latest") is None:
        await asyncio.sleep(0.01)
    assert (client.get("count"), client.get("latest"), calls_of(client, "set")) == ("5", "4", 1)


async def test_a_script_goes_by_its_hash_and_runs_once_though_the_server_has_forgotten_it(connected):
    redis, client = connected

    async def count():
        batch = Batch()
        batch.script("litellm_context_relay.accounts", "count", ["count"], [1, 60_000])
        await redis.send(batch)

    for _ in range(3):
        await count()
    assert (calls_of(client, "eval"), calls_of(client, "evalsha")) == (1, 2)
    client.script_flush()
    await count()
    assert client.get("count") == "4"
