"""The one way to Redis: sends batches, knows whether Redis is up, and finds it again when it is not."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from time import monotonic
from typing import Any, Concatenate, ParamSpec, TypeVar

from redis.asyncio import RedisCluster

from litellm_context_relay.core.background import Background
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.store import refusals
from litellm_context_relay.store.backends import Backend, Driver
from litellm_context_relay.store.batch import Argument, Batch, Command
from litellm_context_relay.store.budget import REQUEST_SECONDS, Deadline, TimeBudget, current_budget
from litellm_context_relay.store.pipelines import Pipelines

log = logging.getLogger(__name__)

BACKGROUND_SECONDS = 3.0
"""The time budget of a send outside any request."""
_OUTAGE_SECONDS = REQUEST_SECONDS / 2
"""A send that timed out sooner than this had little budget left, which says nothing about Redis."""
_PROBE_SECONDS = 2.0
_PROBE_PAUSE = 0.25
_WRITES = frozenset({"SET", "HSET", "INCRBY", "HINCRBY", "LPUSH", "RPUSH", "SADD", "ZADD", "XADD"})
"""Commands whose success proves that Redis takes writes. A script may have only read, and a full Redis allows DEL."""

P = ParamSpec("P")
T = TypeVar("T")


class RedisClient:
    """One worker's client. Every failure leaves it as a StoreError, and at once while Redis is known to be down."""

    def __init__(self, backend: Backend, secrets: Sequence[str] = ()) -> None:
        self._backend = backend
        self._secrets = secrets
        self._pipelines: list[Pipelines] = []  # the last takes new batches, and the others are closing
        self._background = Background()
        self._loop: asyncio.AbstractEventLoop | None = None
        self.after_recovery: list[Callable[[], Awaitable[object]]] = []
        """Each is called when Redis serves again after an outage, a timeout or refused writes."""
        self._outage: str | None = None
        self._write_refusal: str | None = None
        self._missed_sends = False  # a request ran out of budget, though Redis never went down
        self._next_reconnect = 0.0
        self._closed = False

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
        return self._outage or self._write_refusal

    def describe(self) -> str:
        return f"{self.kind} ({self._backend.address})"

    async def send(self, batch: Batch) -> None:
        """Answers the batch's commands in one round trip. If one is refused, answers the others, then raises."""
        if batch.commands:
            large = batch.is_large()
            await self._within_budget(partial(self._send, batch, large), may_be_slow=large)

    async def try_to_send(self, batch: Batch) -> bool:
        """Whether Redis took all of the batch. A fault has been logged."""
        with suppress(StoreError):
            await self.send(batch)
            return True
        return False

    async def send_one(self, add: Callable[Concatenate[Batch, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Sends a batch with only what `add(batch, ...)` puts into it, and gives the result of that call."""
        result = add(batch := Batch(), *args, **kwargs)
        await self.send(batch)
        return result

    async def run(self, name: str, *arguments: Argument) -> Any:
        """The reply to a single command."""
        return (await self.send_one(Batch.add, name, *arguments)).value

    async def scan(self, pattern: str, cursor: int = 0, count: int = 500) -> tuple[int, list[str]]:
        """One step of SCAN over every server: the next cursor (0 at the end) and some keys, maybe none."""
        return await self._within_budget(partial(self._scan, pattern, cursor, count))

    def in_background(self, work: Callable[[], Awaitable[object]]) -> None:
        """Starts work on Redis that nobody waits for. It ends quietly at a StoreError, or when the client closes."""
        self._background.start(object(), work)

    async def close(self) -> None:
        self._closed = True
        await self._background.close()
        await asyncio.gather(*self._disconnect(), return_exceptions=True)

    async def _within_budget(self, step: Callable[[], Awaitable[T]], *, may_be_slow: bool = False) -> T:
        budget = current_budget() or TimeBudget(BACKGROUND_SECONDS)
        deadline = Deadline(budget.left)
        try:
            self._admit(budget)
            async with deadline:
                return await step()
        except StoreError:
            budget.degraded = True
            raise
        except Exception as error:  # the edge of the driver, and of the operator's credential provider
            budget.degraded = True
            reason = self._explain(error)
            timed_out = isinstance(error, TimeoutError)
            if timed_out:
                budget.left, self._missed_sends = 0, True
            if not timed_out or (deadline.counted >= _OUTAGE_SECONDS and not may_be_slow):
                self._start_outage(reason)
            raise StoreError(f"Redis did not answer: {reason}") from None
        finally:
            budget.left -= deadline.idle

    def _admit(self, budget: TimeBudget) -> None:
        if self._closed:
            raise StoreError("The Redis client is closed")
        if (loop := asyncio.get_running_loop()) is not self._loop:  # connections and tasks belong to one loop
            self._loop, self._pipelines, self._outage = loop, [], None
        if self._outage is not None:
            raise StoreError(f"Redis is down: {self._outage}")
        if budget.left <= 0:
            self._missed_sends = True
            raise StoreError("This request has waited long enough for Redis")

    async def _send(self, batch: Batch, large: bool) -> None:
        commands = list(batch.commands)
        failed: list[tuple[Command, Exception]] = []
        for command, reply in zip(commands, await self._open_pipelines().submit(commands, alone=large), strict=True):
            if isinstance(reply, Exception):
                failed.append((command, reply))
            else:
                command.value, command.answered = reply, True
        for _, error in failed:
            if not refusals.is_refusal(error):  # one node of a cluster was lost
                raise error
            self._note_refusal(error)
        for callback in batch.callbacks:
            callback()
        if failed:
            raise StoreError(f"Redis refused {failed[0][0].name}: {refusals.text_of(failed[0][1])}")
        if self._write_refusal and any(command.name in _WRITES for command in commands):
            self._write_refusal = None
            log.warning("The store, %s, takes writes again.", self.describe())
            self._catch_up()
        elif self._missed_sends:
            self._catch_up()

    async def _scan(self, pattern: str, cursor: int, count: int) -> tuple[int, list[str]]:
        servers = _primaries(await self._open_pipelines().driver())
        position, at = divmod(cursor, len(servers))
        try:
            position, keys = await servers[at].execute_command("SCAN", position, "MATCH", pattern, "COUNT", count)
        except Exception as error:
            if refusals.is_refusal(error):
                raise StoreError(f"Redis refused SCAN: {refusals.text_of(error)}") from None
            raise
        return (int(position) * len(servers) + at if int(position) else (at + 1) % len(servers)), keys

    def _open_pipelines(self) -> Pipelines:
        if not self._pipelines or self._pipelines[-1].retired:
            self._pipelines = [*(each for each in self._pipelines if not each.task.done()), Pipelines(self._backend)]
        return self._pipelines[-1]

    def _disconnect(self) -> list[asyncio.Task[None]]:
        """Fails the sends that are still waiting. Returns the tasks that are closing the connections."""
        tasks = [each.task for each in self._pipelines if not each.task.done()]
        for task in tasks:
            if not task.cancelling():
                task.cancel()
        return tasks

    def _explain(self, error: Exception) -> str:
        text = str(error) or type(error).__name__
        for secret in self._secrets:
            text = text.replace(secret, "***")
        return text[:300].rstrip(".")

    def _note_refusal(self, error: Exception) -> None:
        code, text = refusals.code_of(error), refusals.text_of(error)
        if code in refusals.OUT_OF_SERVICE:
            self._start_outage(text)
        elif code in refusals.NO_WRITES and self._write_refusal is None:
            self._write_refusal = text
            log.warning("The store, %s, refuses writes: %s Reads go on.", self.describe(), text)
        if code == "READONLY" and monotonic() >= self._next_reconnect:
            # After a failover the same name leads to the new primary, but only for new connections.
            self._next_reconnect = monotonic() + 1
            self._pipelines[-1].retire()

    def _start_outage(self, reason: str) -> None:
        if self._outage is None and not self._closed:
            self._outage = reason
            log.warning("The store, %s, is down: %s. Requests are served without it.", self.describe(), reason)
            self.in_background(self._probe_until_back)

    async def _probe_until_back(self) -> None:
        while True:
            self._disconnect()
            # The first check has time to connect. The second must be quick enough for a request.
            if await self._answers_within(_PROBE_SECONDS) and await self._answers_within(_OUTAGE_SECONDS):
                break
            await asyncio.sleep(_PROBE_PAUSE)
        self._outage = None
        log.warning("The store, %s, is back.", self.describe())
        self._catch_up()

    async def _answers_within(self, seconds: float) -> bool:
        try:
            async with Deadline(seconds):
                driver = await self._open_pipelines().driver()
                await asyncio.gather(*(server.execute_command("PING") for server in _primaries(driver)))
                return not isinstance(driver, RedisCluster) or (await driver.cluster_info())["cluster_state"] == "ok"
        except Exception as error:  # the edge of the driver
            log.debug("The store is still down: %s", self._explain(error))
            return refusals.is_refusal(error) and refusals.code_of(error) not in refusals.OUT_OF_SERVICE

    def _catch_up(self) -> None:
        self._missed_sends = False
        for callback in self.after_recovery:
            self.in_background(callback)


def _primaries(driver: Driver) -> list[Any]:
    """The servers that hold the keys, in a stable order. Each has `execute_command`."""
    return sorted(driver.get_primaries(), key=lambda node: node.name) if isinstance(driver, RedisCluster) else [driver]
