"""The timer that keeps a client's connection open while an account's stream has no content yet."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from litellm_context_relay.core.internal_errors import reporting_errors

FIRST_AFTER = 15.0
"""Seconds from the first opened stream to the first keep-alive. Until then an error still has its own status."""
THEN_EVERY = 10.0
GRACE = 1.0
"""Seconds that a later account gets to answer with headers of its own, even if the first keep-alive is overdue."""


class KeepAlive:
    """Calls `send` at intervals, from a while after `arm` until `stop`."""

    def __init__(self, send: Callable[[], Awaitable[None]]) -> None:
        self._send, self._loop = send, asyncio.get_running_loop()
        self._due = self._loop.time() + FIRST_AFTER
        self._timer: asyncio.TimerHandle | None = None
        self._task: asyncio.Task[None] | None = None
        self._sending = asyncio.Lock()

    def arm(self) -> None:
        if not (self._timer or self._task):
            self._timer = self._loop.call_at(max(self._due, self._loop.time() + GRACE), self._begin)

    def disarm(self) -> None:
        """Sends no first keep-alive until it is armed again. Once one has been sent, the others still follow."""
        if self._timer:
            self._timer.cancel()
            self._timer = None

    async def stop(self) -> None:
        """Ends the keep-alives, but never in the middle of one."""
        self.disarm()
        if self._task:
            async with self._sending:
                self._task.cancel()

    def _begin(self) -> None:
        self._task = self._loop.create_task(self._run())

    async def _run(self) -> None:
        with reporting_errors("sending a keep-alive"), suppress(OSError):  # how some servers say that the client left
            while True:
                async with self._sending:
                    await self._send()
                await asyncio.sleep(THEN_EVERY)
