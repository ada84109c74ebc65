import asyncio

import pytest

from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch
from tests.support.store import call

pytestmark = pytest.mark.anyio

SCOPE = Scope("alice", "coding", "s1")


async def store(link, keys, scope, names, ttl=60):
    batch = Batch()
    for name in names:
        batch.add("SET", name, "x", "PX", int(ttl * 1000))
        index.note(batch, keys, scope, name, ttl)
    await link.send(batch)


async def test_forget_deletes_a_session_for_every_caller_and_combo_and_no_other(link, keys):
    await store(link, keys, SCOPE, ["a"])
    await store(link, keys, Scope("bob", "chat", "s1"), ["b"])
    await store(link, keys, Scope("alice", "coding", "s2"), ["c"])
    assert sorted(await index.members(link, keys, "s1")) == ["a", "b"]
    assert await index.forget(link, keys, "s1") == 2
    assert sorted(await call(link, "KEYS", "*")) == ["c", "context_relay:index:{s2}"]
    assert await index.forget(link, keys, "s1") == 0


async def test_forget_handles_a_long_session_and_leaves_no_index(link, keys):
    await store(link, keys, SCOPE, [f"k{i}" for i in range(520)])
    await store(link, keys, SCOPE, ["brief"], ttl=0.01)
    await asyncio.sleep(0.03)
    assert await index.forget(link, keys, "s1") == 520
    assert await call(link, "KEYS", "*") == []


async def test_expired_entries_are_hidden_and_then_pruned(link, keys):
    await store(link, keys, SCOPE, ["lasting"])
    await store(link, keys, SCOPE, ["brief"], ttl=0.01)
    await asyncio.sleep(0.03)
    assert await index.members(link, keys, "s1") == ["lasting"]
    await store(link, keys, SCOPE, ["lasting"])
    assert await call(link, "ZCARD", "context_relay:index:{s1}") == 1


async def test_the_index_lives_as_long_as_its_longest_lived_key(link, keys):
    await store(link, keys, SCOPE, ["short"], ttl=100)
    await store(link, keys, SCOPE, ["long"], ttl=1000)
    await store(link, keys, SCOPE, ["short"], ttl=100)
    assert 900 < await call(link, "TTL", "context_relay:index:{s1}") <= 1000
    assert await index.members(link, keys, "s1") == ["long", "short"]
