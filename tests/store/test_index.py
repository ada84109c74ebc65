import asyncio
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.text_ledger import TextLedger
from litellm_context_relay.store.batch import Batch
from tests.support.store import call

pytestmark = pytest.mark.anyio

SCOPE = Scope("alice", "coding", "s1")


async def store(redis, keys, scope, names, ttl=60):
    batch = Batch()
    for name in names:
        batch.add("SET", name, "x", "PX", int(ttl * 1000))
        index.note(batch, keys, scope, name, ttl)
    await redis.send(batch)


async def test_keys_that_a_callers_combos_share_go_with_the_last_of_them(redis, keys):
    batch, coder, chat = Batch(), Scope("ann", "coder", "s1"), Scope("ann", "chat", "s1")
    listed = {
        "compaction": (coder, keys.key("compaction", "coder", "ann", "chat", "8000", tag="root"), []),
        "chain": (chat, keys.key("chain", "ann", "one", tag="s1"), [TextLedger(keys.key("text", "chat", tag="ann"))]),
        "file": (chat, keys.key("file", "f", tag="ann"), []),
        "blobs": (Scope("bob", "chat", "s1"), keys.key("blobs", "bob", tag="s1"), []),
    }
    for scope, key, ledgers in listed.values():
        batch.add("SET", key, 1)
        index.note(batch, keys, scope, key, 60, ledgers)
    await redis.send(batch)
    for scope, left in [(chat, {"compaction", "file", "blobs"}), (coder, {"blobs"})]:
        await index.forget(redis, keys, "s1", scope)
        assert {kind for kind, (_, key, _) in listed.items() if await call(redis, "EXISTS", key)} == left


async def test_forget_deletes_a_session_for_every_caller_and_combo_and_no_other(redis, keys):
    await store(redis, keys, SCOPE, ["a"])
    await store(redis, keys, Scope("bob", "chat", "s1"), ["b"])
    await store(redis, keys, Scope("alice", "coding", "s2"), ["c"])
    assert sorted(await index.members(redis, keys, "s1")) == ["a", "b"]
    assert await index.forget(redis, keys, "s1") == 2
    assert sorted(await call(redis, "KEYS", "*")) == ["c", "context_relay:index:{s2}"]
    assert await index.forget(redis, keys, "s1") == 0


async def test_forget_handles_a_long_session_and_leaves_no_index(redis, keys):
    await store(redis, keys, SCOPE, [f"k{i}" for i in range(520)])
    await store(redis, keys, SCOPE, ["brief"], ttl=0.01)
    await asyncio.sleep(0.03)
    assert await index.forget(redis, keys, "s1") == 520
    assert await call(redis, "KEYS", "*") == []


def set_clock_ahead(monkeypatch, seconds):
    monkeypatch.setattr(index, "time", SimpleNamespace(time=lambda: time.time() + seconds))


async def test_expired_entries_are_hidden_and_then_pruned(redis, keys, monkeypatch):
    await store(redis, keys, SCOPE, ["lasting"])
    await store(redis, keys, SCOPE, ["brief"], ttl=0.01)
    await asyncio.sleep(0.03)
    assert await index.members(redis, keys, "s1") == ["lasting"]
    set_clock_ahead(monkeypatch, 301)
    await store(redis, keys, SCOPE, ["lasting"])
    assert await call(redis, "ZCARD", "context_relay:index:{s1}") == 1


async def test_a_worker_whose_clock_is_ahead_still_forgets_what_others_wrote(redis, keys, monkeypatch):
    await store(redis, keys, SCOPE, ["theirs"])
    set_clock_ahead(monkeypatch, 200)
    await store(redis, keys, SCOPE, ["own"])
    assert await index.forget(redis, keys, "s1") == 2 and await call(redis, "KEYS", "*") == []


def test_no_script_asks_redis_for_the_time():
    scripts = list(Path(index.__file__).parents[1].rglob("*.lua"))
    assert scripts and not [path.name for path in scripts if "'TIME'" in path.read_text().upper().replace('"', "'")]


async def test_the_index_lives_as_long_as_its_longest_lived_key(redis, keys):
    await store(redis, keys, SCOPE, ["short"], ttl=100)
    await store(redis, keys, SCOPE, ["long"], ttl=1000)
    await store(redis, keys, SCOPE, ["short"], ttl=100)
    assert 900 < await call(redis, "TTL", "context_relay:index:{s1}") <= 1000
    assert await index.members(redis, keys, "s1") == ["long", "short"]
