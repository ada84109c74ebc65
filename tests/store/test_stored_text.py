"""`history_limit`, on the embedded store and on a real server."""

import asyncio
import random

import pytest

from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.connect import connect
from tests.support.store import call, eventually, scan_all

pytestmark = pytest.mark.anyio

LIMIT = 1_000_000
SETTINGS = read_settings({"history_limit": LIMIT})
THIRD = "x" * (LIMIT // 3)


class Texts:
    def __init__(self, redis, keys):
        self.redis, self.stored_text, self._writes = redis, StoredText(redis, keys, SETTINGS), 0

    async def put(self, name, record=THIRD, *, caller="alice", combo="coder", ttl=None):
        """Each write lives a second longer than the last, so that no two are of the same age."""
        batch, self._writes = Batch(), self._writes + 1
        scope = Scope(caller, combo, name)
        stored = self.stored_text.put(batch, scope, f"t:{name}", record, ttl or 600 + self._writes)
        await self.redis.send(batch)
        return stored

    async def left(self):
        """Once the deletes in the background have ended."""
        await eventually(lambda: not len(self.redis._background))
        return "".join(sorted(key[2:] for key in await scan_all(self.redis, "t:*")))


@pytest.fixture
def texts(redis, keys):
    return Texts(redis, keys)


async def test_the_oldest_text_goes_first_and_a_use_makes_it_young(texts):
    for name in "abcad":
        await texts.put(name)
    assert await texts.left() == "acd"
    await texts.put("e", THIRD * 2)
    assert await texts.left() == "de"


async def test_a_record_over_the_limit_is_not_stored_and_costs_no_other(texts):
    await texts.put("a")
    assert not await texts.put("b", "x" * (LIMIT + 1))
    assert await texts.left() == "a"


async def test_a_key_that_grows_over_the_limit_goes_alone(texts, redis):
    await texts.put("a")
    batch = Batch()
    batch.add("SET", "t:b", "x")
    texts.stored_text.count(batch, Scope("alice", "coder", "b"), "t:b", LIMIT + 1, "add", 9000, lambda: LIMIT + 1)
    await redis.send(batch)
    assert await texts.left() == "a"


async def test_text_that_was_there_already_is_not_counted_again(texts, redis):
    for name in "abc":
        await texts.put(name)
    for _ in range(3):
        batch = Batch()
        texts.stored_text.count(batch, Scope("alice", "coder", "c"), "t:c", len(THIRD), "add", 9000, lambda: 0)
        await redis.send(batch)
        assert await texts.left() == "abc"


@pytest.mark.parametrize("apart", ["caller", "combo"])
async def test_callers_and_combos_have_a_limit_each_but_share_that_of_the_embedded_store(texts, redis, apart):
    for name in "abcde":
        await texts.put(name, **{apart: name})
    assert await texts.left() == ("cde" if redis.kind == "embedded" else "abcde")


async def test_expired_and_forgotten_text_makes_room_and_leaves_no_trace(texts, redis, keys):
    await texts.put("a")
    await texts.put("b", ttl=0.01)
    await texts.put("c")
    await asyncio.sleep(0.03)
    await index.forget(redis, keys, "c")
    for name in "de":
        await texts.put(name)
    assert await texts.left() == "ade"
    assert all([await call(redis, "PTTL", key) > 0 for key in await scan_all(redis, "*")])
    for name in "ade":
        await index.forget(redis, keys, name)
    assert await scan_all(redis, "*") == []


async def test_writers_at_once_end_within_the_limit(texts, redis):
    rng = random.Random(3)
    await asyncio.gather(*(texts.put(chr(97 + rng.randrange(26)), "x" * rng.randrange(200_000)) for _ in range(60)))
    sizes = [await call(redis, "STRLEN", f"t:{name}") for name in await texts.left()]
    assert LIMIT / 4 < sum(sizes) <= LIMIT


async def test_a_write_that_a_full_redis_refused_deletes_nothing(redis_server, keys):
    redis_server.client.flushall()
    texts = Texts(connect(redis_server.url), keys)
    for name in "abc":
        await texts.put(name)
    redis_server.client.config_set("maxmemory", 1)
    try:
        with pytest.raises(StoreError, match="OOM"):
            await texts.put("d")
        assert await texts.left() == "abc"
    finally:
        redis_server.client.config_set("maxmemory", 0)
