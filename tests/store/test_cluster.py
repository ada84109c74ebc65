import asyncio

import pytest
from redis.crc import key_slot

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.budget import TimeBudget
from litellm_context_relay.store.connect import connect
from litellm_context_relay.store.locks import Locks
from tests.support.redis_servers import HOST, cluster, free_port
from tests.support.store import call, eventually, scan_all

pytestmark = pytest.mark.anyio


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("cluster"), password="hunter2") as nodes:
        yield nodes


@pytest.fixture
def nodes(running):
    for node in running:
        node.client.flushall()
    return running


@pytest.fixture
def redis(nodes):
    seeds = [{"host": HOST, "port": free_port()}, {"host": HOST, "port": str(nodes[1].port)}]  # the first is dead
    return connect(None, {"startup_nodes": seeds, "password": "hunter2"})


@pytest.mark.parametrize("by_url", [False, True])
async def test_one_batch_spans_sessions_on_every_node(nodes, redis, keys, by_url):
    redis = connect(nodes[0].url) if by_url else redis
    batch, reads, written = Batch(), [], set()
    for i in range(60):
        scope = Scope("alice", "coding", f"s{i}")
        key = keys.scoped("handoff", scope)
        written.add(key)
        batch.add("SET", key, i, "EX", 60)
        index.note(batch, keys, scope, key, 60)
        reads.append(batch.add("MGET", key, keys.scoped("session", scope)))
    await redis.send(batch)
    assert [read.value for read in reads] == [[str(i), None] for i in range(60)]
    assert redis.kind == "cluster"
    assert all(node.client.dbsize() > 20 for node in nodes)
    assert not any("errorstat_MOVED" in node.client.info("errorstats") for node in nodes)
    assert set(await scan_all(redis, keys.pattern("handoff"))) == written


async def test_forget_deletes_keys_in_any_slot(nodes, redis, keys):
    batch = Batch()
    for i in range(30):
        batch.add("SET", keys.key("chain", str(i)), "text")
        index.note(batch, keys, Scope("alice", "coding", "s1"), keys.key("chain", str(i)), 60)
    await redis.send(batch)
    assert await index.forget(redis, keys, "s1") == 30
    assert [node.client.dbsize() for node in nodes] == [0, 0, 0]


async def test_one_of_a_hundred_callers_wins_a_lock(redis, keys):
    everyone_tried = asyncio.Barrier(100)

    async def contend():
        async with Locks(redis, keys).hold(keys.key("lock", "job")) as won:
            await everyone_tried.wait()
            return won

    assert sum(await asyncio.gather(*(contend() for _ in range(100)))) == 1


async def test_a_slot_is_followed_while_it_migrates_and_after(nodes, redis):
    slot = key_slot(b"moving")
    owner = slot * 3 // 16384
    source, target = nodes[owner], nodes[owner - 1]
    source_id, target_id = (node.client.execute_command("CLUSTER", "MYID") for node in (source, target))
    await call(redis, "MSET", "{moving}a", "a", "{moving}b", "b")
    target.client.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
    source.client.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
    for key in ("{moving}a", "{moving}b"):
        source.client.migrate(HOST, target.port, key, 0, 5000, auth="hunter2")
        assert await call(redis, "MGET", key) == [key[-1]]
    for node in (target, source, nodes[owner - 2]):
        node.client.execute_command("CLUSTER", "SETSLOT", slot, "NODE", target_id)
    assert await call(redis, "MGET", "{moving}a", "{moving}b", "{moving}none") == ["a", "b", None]


async def test_a_batch_whose_reply_was_lost_is_not_sent_again(nodes, redis):
    batch = Batch()
    batch.add("INCRBY", "{lost}used", 100)
    batch.add("BLPOP", "{lost}nothing", 0)
    send = asyncio.create_task(redis.send(batch))
    owner = nodes[key_slot(b"lost") * 3 // 16384]
    await eventually(lambda: owner.client.info("clients")["blocked_clients"])
    owner.client.client_kill_filter(_type="normal")
    with pytest.raises(StoreError, match="did not answer"):
        await send
    await eventually(lambda: redis.healthy)
    assert await call(redis, "GET", "{lost}used") == "100"


async def test_a_frozen_node_is_an_outage_until_it_answers(nodes, redis):
    batch = Batch()
    reads = [batch.add("INCRBY", f"k{i}", 0) for i in range(20)]
    with nodes[2].frozen():
        with TimeBudget(0.45), pytest.raises(StoreError):
            await redis.send(batch)
        await asyncio.sleep(0.1)
        assert not redis.healthy
    await eventually(lambda: redis.healthy)
    await redis.send(batch)
    assert [read.value for read in reads] == [0] * 20
