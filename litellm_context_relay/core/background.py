"""Work that no reply waits for."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from contextvars import Context

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.internal_errors import report_internal_error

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
            await work()
        except StoreError:
            pass  # the client has logged it, and a later turn starts the work again
        except Exception as error:
            report_internal_error("working in the background", error)
        finally:
            del self._tasks[name]
