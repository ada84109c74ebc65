"""Shorthand for tests that talk to a Link."""

import asyncio

from litellm_context_relay.store.batch import Batch


async def call(link, *command):
    batch = Batch()
    slot = batch.add(*command)
    await link.send(batch)
    return slot.value


async def eventually(condition, seconds=20):
    """Wait until `condition()`, which may be async, is true."""
    async with asyncio.timeout(seconds):
        while not (await result if asyncio.iscoroutine(result := condition()) else result):
            await asyncio.sleep(0.01)


async def scan_all(link, pattern):
    cursor, found = await link.scan(pattern, 0, 20)
    while cursor:
        cursor, more = await link.scan(pattern, cursor, 20)
        found += more
    return found
