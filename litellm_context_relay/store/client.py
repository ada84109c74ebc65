"""The one way to Redis: sends batches, knows whether Redis is up, and finds it again when it is not."""

import asyncio
import inspect
import logging
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store.backend import Backend
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.budget import REQUEST_SECONDS, Deadline, TimeBudget, current_budget, time_budget
from litellm_context_relay.store.pool import Refusal, spawn

__all__ = ["RedisClient", "TimeBudget", "time_budget"]

log = logging.getLogger(__name__)

BACKGROUND_SECONDS = 3.0
"""The limit of a send outside any request."""
_SILENCE = REQUEST_SECONDS / 2
"""A send that waited less than this had little patience left, which says nothing about Redis."""
_PROBE_SECONDS = 2.0
_PROBE_PAUSE = 0.25
_OUT_OF_SERVICE = frozenset({"BUSY", "CLUSTERDOWN", "MASTERDOWN"})
_NO_WRITES = frozenset({"OOM", "READONLY", "MISCONF", "NOREPLICAS"})
_GROWS = frozenset({"SET", "HSET", "INCRBY", "HINCRBY", "LPUSH", "RPUSH", "SADD", "ZADD", "XADD"})
"""Commands whose success proves that Redis takes writes. A script may have only read."""

T = TypeVar("T")


class RedisClient:
    def __init__(self, backend: Backend, secrets: Sequence[str] = ()) -> None:
        self._backend = backend
        self._secrets = secrets
        self._outage: str | None = None
        self._refusing: str | None = None
        self._missed = False  # a request ran out of patience, though Redis never went down
        self._closed = False
        self._callbacks: list[Callable[[], object]] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._loop: asyncio.AbstractEventLoop | None = None

    @property
    def kind(self) -> str:
        """One of embedded, redis, sentinel and cluster."""
        return self._backend.kind

    @property
    def healthy(self) -> bool:
        """False while Redis is known to be down. A Redis that only refuses writes is healthy."""
        return self._outage is None

    @property
    def problem(self) -> str | None:
        """Why Redis is down or refuses writes."""
        return self._outage or self._refusing

    def describe(self) -> str:
        return f"{self.kind} ({self._backend.address})"

    def on_recovery(self, callback: Callable[[], object]) -> None:
        """Call `callback` (sync or async) when Redis serves again after an outage, a timeout or refused writes."""
        self._callbacks.append(callback)

    async def send(self, batch: Batch) -> None:
        """Fill the batch's slots in one round trip. If a command is refused, fill the others, then raise StoreError."""
        if batch.slots:
            await self._attempt(self._send, batch.slots)

    async def scan(self, pattern: str, cursor: int = 0, count: int = 500) -> tuple[int, list[str]]:
        """One step of SCAN over every server: the next cursor (0 at the end) and some keys, maybe none."""
        found: tuple[int, list[str]] = await self._attempt(self._scan, (pattern, cursor, count))
        return found

    async def close(self) -> None:
        self._closed = True
        tasks = self._abandon()
        await asyncio.gather(*(task for task in tasks if not task.done()), return_exceptions=True)

    async def _send(self, slots: Sequence[Command], deadline: Deadline) -> None:
        replies = await self._backend.run(slots, deadline)
        refused: list[tuple[Command, Refusal]] = []
        for slot, reply in zip(slots, replies, strict=True):
            if type(reply) is Refusal:
                refused.append((slot, reply))
            else:
                slot.fill(reply)
        if refused:
            for _, refusal in refused:
                self._note(refusal)
            raise StoreError(f"Redis refused {refused[0][0].name}: {refused[0][1].text}")
        if self._refusing and any(slot.name in _GROWS for slot in slots):
            self._refusing = None
            self._recovered("takes writes again")
        elif self._missed:
            self._catch_up()

    async def _scan(self, query: tuple[str, int, int], deadline: Deadline) -> tuple[int, list[str]]:
        pattern, cursor, count = query
        pools = await self._backend.primaries(deadline)
        position, server = divmod(cursor, len(pools))
        (reply,) = await deadline.wait(
            pools[server].submit([Command(["SCAN", position, "MATCH", pattern, "COUNT", count])])
        )
        if isinstance(reply, Refusal):
            raise StoreError(f"Redis refused SCAN: {reply.text}")
        position = int(reply[0])
        return (position * len(pools) + server if position else (server + 1) % len(pools)), reply[1]

    async def _attempt(self, step: Callable[[T, Deadline], Coroutine[Any, Any, Any]], argument: T) -> Any:
        """Run `step` within the caller's patience. Every failure leaves as a StoreError."""
        budget = current_budget() or TimeBudget(BACKGROUND_SECONDS)
        deadline = Deadline(budget.left)
        try:
            self._admit(budget)
            return await step(argument, deadline)
        except StoreError:
            budget.degraded = True
            raise
        except Exception as error:  # the edge of the driver, and of the operator's credential provider
            budget.degraded = True
            reason = self._explain(error)
            timed_out = isinstance(error, TimeoutError)
            if timed_out:
                budget.left, self._missed = 0, True
            if not timed_out or deadline.counted >= _SILENCE:
                self._went_down(reason)
            raise StoreError(f"Redis did not answer: {reason}") from None
        finally:
            budget.left -= deadline.idle

    def _admit(self, budget: TimeBudget) -> None:
        if self._closed:
            raise StoreError("The link to Redis is closed")
        if (loop := asyncio.get_running_loop()) is not self._loop:
            self._start_on(loop)
        if self._outage is not None:
            raise StoreError(f"Redis is down: {self._outage}")
        if budget.left <= 0:
            self._missed = True
            raise StoreError("This request has waited long enough for Redis")

    def _start_on(self, loop: asyncio.AbstractEventLoop) -> None:
        """Connections and tasks belong to one loop, so they are made on first use."""
        self._abandon()
        self._loop, self._outage = loop, None
        if self._backend.upkeep_seconds is not None:
            self._background(self._keep_up(self._backend.upkeep_seconds))

    def _abandon(self) -> list[asyncio.Task[None]]:
        tasks = list(self._tasks)
        for task in tasks:
            task.cancel()
        return tasks + self._drop_connections()

    def _drop_connections(self) -> list[asyncio.Task[None]]:
        return [worker for pool in self._backend.pools() for worker in pool.drop()]

    def _background(self, work: Coroutine[Any, Any, None]) -> None:
        task = spawn(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _explain(self, error: Exception) -> str:
        text = str(error) or type(error).__name__
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text[:300].rstrip(".")

    def _note(self, refusal: Refusal) -> None:
        if refusal.code in _OUT_OF_SERVICE:
            self._went_down(refusal.text)
        elif refusal.code in _NO_WRITES and self._refusing is None:
            self._refusing = refusal.text
            log.warning("The store, %s, refuses writes: %s Reads go on.", self.describe(), refusal.text)

    def _went_down(self, reason: str) -> None:
        if self._outage is None and not self._closed:
            self._outage = reason
            log.warning("The store, %s, is down: %s. Requests are served without it.", self.describe(), reason)
            self._background(self._probe())

    async def _probe(self) -> None:
        while True:
            self._drop_connections()  # this also frees the requests that are still waiting
            # The first check has time to connect. The second must be quick enough for a request.
            if await self._answers(_PROBE_SECONDS) and await self._answers(_SILENCE):
                break
            await asyncio.sleep(_PROBE_PAUSE)
        self._outage = None
        self._recovered("is back")

    async def _answers(self, seconds: float) -> bool:
        try:
            replies = await self._backend.check(Deadline(seconds))
        except Exception as error:  # the top of a background task
            log.debug("The store is still down: %s", self._explain(error))
            return False
        return not any(isinstance(reply, Refusal) and reply.code in _OUT_OF_SERVICE for reply in replies)

    def _recovered(self, news: str) -> None:
        log.warning("The store, %s, %s.", self.describe(), news)
        self._catch_up()

    def _catch_up(self) -> None:
        self._missed = False
        for callback in self._callbacks:
            self._background(self._call(callback))

    async def _call(self, callback: Callable[[], object]) -> None:
        try:
            with suppress(StoreError):  # down again: the next recovery calls it once more
                if inspect.isawaitable(result := callback()):
                    await result
        except Exception:  # the top of a background task
            log.exception("Catching up after a Redis outage failed")

    async def _keep_up(self, seconds: float) -> None:
        while True:
            await asyncio.sleep(seconds)
            try:
                await self._backend.upkeep(Deadline(_PROBE_SECONDS))
            except Exception as error:  # the top of a background task; a send will report a real outage
                log.debug("Store upkeep failed: %s", self._explain(error))
