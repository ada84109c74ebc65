"""A whole relay on the Redis that the proxy already has: a plain server, a cluster, and Sentinel."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from threading import Event

import pytest

from tests.support.deployment import ESTABLISHED, UNCACHED, contents, kinds, stored
from tests.support.fleet import Combo, Fleet
from tests.support.redis_servers import HOST, cluster, sentinel_group
from tests.support.rig import Account, ProxySetup, Rig, combo, eventually, on, proxy, streamed, two_proxies

PASSWORD = "hunter2-hunter2"
ACCOUNTS = {"a": Account(), "b": Account(window=4000)}


@pytest.fixture(scope="module")
def setups(simulator, tmp_path_factory):
    """By kind: a rig whose proxy has no `redis_url`, and its Redis servers. Both proxies start at once."""
    folder, found = tmp_path_factory.mktemp("servers"), {}

    def start(kind, servers, config=None, **env):
        spec, setup = Combo(kind, ACCOUNTS, "responses", {}, {}, {}), ProxySetup(config or {}, redis=False, env=env)
        fleet = Fleet(setup, [spec], simulator.url, tmp_path_factory.mktemp(kind))
        stack.callback(fleet.stop)
        found[kind] = Rig(spec, fleet, simulator, "responses", False), servers
        stack.enter_context(closing(found[kind][0].http))

    with ExitStack() as stack:
        nodes = stack.enter_context(cluster(folder, PASSWORD))
        seeds = [{"host": HOST, "port": nodes[0].port}]
        cache = {"type": "redis", "redis_startup_nodes": seeds, "password": PASSWORD, "supported_call_types": []}
        start("cluster", nodes, {"litellm_settings": {"cache": True, "cache_params": cache}})
        group = stack.enter_context(sentinel_group(folder, "main", PASSWORD))
        sentinels = json.dumps([[HOST, group[0].port]])
        start("sentinel", group, REDIS_SENTINEL_NODES=sentinels, REDIS_SERVICE_NAME="main", REDIS_PASSWORD=PASSWORD)
        for rig, _ in found.values():
            rig.fleet.proxies[0].wait()
        yield found


def long_chain(rig, session):
    talk = rig.conversation(chained=True, session=session)
    talk.work(6)
    assert talk.say(f"Rename the loader. FACT-{session}").account == "a"
    return talk


def listed_handoffs(rig):
    return rig.admin(f"handoffs?combo={rig.name}").json()["handoffs"]


def assert_moves_whole(rig, talk, session):
    reply = talk.say()
    assert reply.account == "b" and reply.actions == {"switched", "handoff", "replayed", "compacted"}
    assert f"FACT-{session}" in rig.last().system and "FACT-000" in rig.last().text


@proxy(ESTABLISHED)
def test_without_a_redis_url_the_proxys_own_redis_is_used(rig):
    rig.with_handoff(**UNCACHED)
    assert f"the store is redis ({HOST}:{rig.redis_server.port}/0)" in rig.output()


def test_conversations_spread_over_a_cluster_move_whole_and_are_forgotten(setups):
    rig, nodes = setups["cluster"]
    clients, sessions = [node.client for node in nodes], [f"job{n}" for n in range(6)]
    rig.set("a", used=0.9)
    rig.set("b", window=4000)
    talks = {session: long_chain(rig, session) for session in sessions}
    eventually(lambda: len(listed_handoffs(rig)) == len(sessions) and "lock" not in kinds(stored(*clients)))
    assert all(kinds(stored(client)) >= {"handoff", "chain"} for client in clients)
    rig.set("a", used=1)
    for session, talk in talks.items():
        assert_moves_whole(rig, talk, session)
    assert not listed_handoffs(rig) and "compaction" in kinds(stored(*clients))
    for session in sessions:
        rig.admin("forget", {"session": session}).raise_for_status()
    assert "FACT-" not in json.dumps(stored(*clients)) and "job" not in json.dumps(stored(*clients))
    assert "cluster" in rig.admin("status").text and PASSWORD not in rig.output() + rig.admin("status").text


def test_no_request_fails_in_a_sentinel_failover_and_a_handoff_survives_it(setups):
    rig, (_, primary, replica) = setups["sentinel"]
    rig.set("a", used=0.9)
    talk, replies, done = long_chain(rig, "main"), [], Event()
    eventually(lambda: kinds(stored(replica.client)) >= {"handoff", "chain", "compaction"})

    def traffic(n):
        busy = rig.conversation(api="chat", session=f"busy{n}", headers={"x-context-relay-rewrite": "off"})
        while not done.wait(0.05):
            replies.append(busy.say())

    with ThreadPoolExecutor(3) as pool:
        callers = pool.map(traffic, range(3))
        try:
            eventually(lambda: len(replies) > 5)
            primary.stop()
            eventually(lambda: any("degraded" in reply.actions for reply in replies))
            eventually(lambda: not any("degraded" in reply.actions for reply in replies[-6:]))
        finally:
            done.set()
        list(callers)
    assert {reply.account for reply in replies} == {"a"}
    rig.set("a", used=1)
    assert_moves_whole(rig, talk, "main")
    assert "handoff" not in kinds(stored(replica.client)) and PASSWORD not in rig.output()


@combo(a=Account(), b=Account(state={"fault": "hang"}))
def test_a_handoff_delivered_while_redis_is_frozen_is_deleted_afterwards(rig):
    talk = rig.with_handoff()
    rig.set("a", used=1)
    with ThreadPoolExecutor(1) as pool:
        moving = pool.submit(talk.say)
        eventually(lambda: rig.calls("b"))
        with rig.redis_server.frozen():
            rig.set("b", fault=None)
            reply = moving.result()
    assert reply.actions == {"switched", "handoff", "degraded"}
    eventually(lambda: not rig.handoffs())
    eventually(lambda: "degraded" not in talk.say().actions)
    assert talk.say().account == "b" and "FACT-early" not in rig.last().system


@on("messages")
@streamed
@combo(a=Account(), b=Account(), settings={"resume": False})
def test_a_stream_that_broke_while_redis_was_frozen_is_not_forgotten_when_it_is_back(rig):
    talk = rig.conversation()
    assert talk.say().account == "a"
    rig.set("a", fault="late", times=1)
    with rig.redis_server.frozen():
        assert not talk.say().finished
    eventually(lambda: "degraded" not in rig.conversation(session="other").say("Another job.").actions)
    retry = talk.say()
    assert retry.account == "b" and "its last stream broke" in retry.reason


def newer(raw):
    return raw.replace('"v":1', '"v":2').replace('"v": 1', '"v": 2')


def spoil(client, key, change):
    """Changes each value under the key. With no `change`, the key gets another Redis type."""
    kind, value = client.type(key), contents(client, key)
    if change is None:
        client.delete(key)
        client.sadd(key, "rubbish")
    elif kind == "string":
        client.set(key, change(value))
    elif kind == "hash":
        client.hset(key, mapping={field: change(raw) for field, raw in value.items()})
    client.expire(key, 600)


@two_proxies
@on("responses")
@pytest.mark.parametrize(
    "change",
    [newer, lambda raw: raw[: len(raw) // 2].encode() + b"\xff", lambda raw: '{"v":1,"started":"soon"}', None],
    ids=["newer", "cut-off", "wrong-fields", "wrong-type"],
)
@combo(a=Account(info={"context_relay": {"quota": {"requests": 1000, "window": "5h"}}}), b=Account(window=4000))
def test_a_value_that_cannot_be_read_fails_no_request(rig, change):
    options = {"reasoning": {"effort": "low"}, "include": ["reasoning.encrypted_content"], "prompt_cache_key": "k"}
    named, chained = rig.conversation(session=rig.name, **options), rig.conversation(session=rig.name, chained=True)
    nameless = rig.conversation(session=None, system="Answer in French.")
    named.work(6)
    rig.set("a", used=0.9)
    assert [talk.say().account for talk in (named, nameless, chained)] == ["a"] * 3
    eventually(lambda: rig.handoffs() and not rig.redis_keys("lock"))

    def spoil_all():
        keys = set(rig.redis_keys()) | set(rig.redis.zrange(f"context_relay:index:{{{rig.name}}}", 0, -1))
        for key in keys:
            spoil(rig.redis, key, change)
        return keys

    spoilt, printed = set(), len(rig.output())
    try:
        spoilt |= spoil_all()
        for talk in (named, nameless, chained):
            talk.url = rig.url(1)
            assert talk.say().finished
        for route in (f"status?combo={rig.name}", f"explain?session={rig.name}", f"handoffs?combo={rig.name}"):
            assert rig.admin(route).status_code == 200 or change is None, route
        rig.set("a", used=1)
        assert named.say().account == "b"
        # Redis refuses to write over a key of another type, so that one is in the way until it expires.
        assert ("degraded" in named.say().actions) == (change is None)
        assert "routing as stock" not in rig.output()[printed:]
    finally:
        rig.redis.delete(*spoilt)
