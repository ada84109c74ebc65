"""Shorthand for tests that talk to a RedisClient."""

import asyncio

from litellm_context_relay.store.batch import Batch


async def call(redis, *words):
    batch = Batch()
    command = batch.add(*words)
    await redis.send(batch)
    return command.value


async def eventually(condition, seconds=20):
    """Wait until `condition()`, which may be async, is true."""
    async with asyncio.timeout(seconds):
        while not (await result if asyncio.iscoroutine(result := condition()) else result):
            await asyncio.sleep(0.01)


async def scan_all(redis, pattern):
    cursor, found = await redis.scan(pattern, 0, 20)
    while cursor:
        cursor, more = await redis.scan(pattern, cursor, 20)
        found += more
    return found
