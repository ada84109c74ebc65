"""Work that no reply waits for."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from contextvars import Context

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.internal_errors import reporting_errors

_MOST_TASKS = 2000


class Background:
    def __init__(self) -> None:
        self._tasks: dict[Hashable, asyncio.Task[None]] = {}

    def __len__(self) -> int:
        return len(self._tasks)

    def start(self, name: Hashable, work: Callable[[], Awaitable[object]]) -> None:
        """Does nothing while a task of that name runs. The task inherits nothing from the request that starts it."""
        if name not in self._tasks and len(self._tasks) < _MOST_TASKS:
            self._tasks[name] = asyncio.create_task(self._run(name, work), context=Context())

    async def close(self) -> None:
        tasks = list(self._tasks.values())
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _run(self, name: Hashable, work: Callable[[], Awaitable[object]]) -> None:
        try:
            # The client has logged a StoreError, and a later turn starts the work again.
            with reporting_errors("working in the background"), suppress(StoreError):
                await work()
        finally:
            del self._tasks[name]
