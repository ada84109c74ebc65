"""Limits the summary calls on an account to a few at a time, and makes them give way to users' turns."""

import asyncio
from asyncio import Semaphore
from collections import defaultdict
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, nullcontext
from typing import Any, TypeVar

from litellm_context_relay.core.errors import SummaryFailed
from litellm_context_relay.core.records import Failure, Fault

T = TypeVar("T")

MOST_CALLS, MOST_IN_BACKGROUND = 8, 2


class SummaryQueue:
    """This worker's summary calls, by account."""

    def __init__(self) -> None:
        self._places = defaultdict[str, Semaphore](lambda: Semaphore(MOST_CALLS))
        self._background_places = defaultdict[str, Semaphore](lambda: Semaphore(MOST_IN_BACKGROUND))
        self._running: defaultdict[str, set[asyncio.Task[Any]]] = defaultdict(set)

    @asynccontextmanager
    async def place(self, account: str, *, background: bool) -> AsyncIterator[None]:
        """Waits for a free place on that account, and holds it."""
        async with self._background_places[account] if background else nullcontext(), self._places[account]:
            yield

    async def wait_for_fewer(self, account: str, share: float) -> bool:
        """If more than `share` of the account's places are taken, waits for one call to end. False if they are not."""
        running = self._running[account]
        if len(running) <= share * MOST_CALLS:
            return False
        await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
        await asyncio.sleep(0)  # its owner takes it off the list
        return True

    async def run(self, account: str, call: Coroutine[Any, Any, T]) -> T:
        """Raises SummaryFailed if the call had to give way."""
        task = asyncio.create_task(call)
        self._running[account].add(task)
        try:
            await asyncio.wait([task])
        finally:
            self._running[account].discard(task)
            task.cancel()
        if task.cancelled():
            raise SummaryFailed(f"{account} was needed for a user's turn", Failure(Fault.LOCAL_LIMIT))
        return task.result()

    async def make_way(self, account: str) -> bool:
        """Ends the account's summary calls, which may hold all of its `max_parallel_requests`."""
        running = list(self._running.get(account, ()))
        for task in running:
            task.cancel()
        if running:
            await asyncio.wait(running)
        return bool(running)
