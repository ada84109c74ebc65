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
