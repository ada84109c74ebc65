"""The connections to one Redis server.

Each connection belongs to a task, which takes every waiting job, writes them together and reads all of their
replies. Callers only hold futures. So a caller that gives up cannot leave its reply to the next one, and a burst
of any size needs the same few turns of the event loop.
"""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextvars import Context
from dataclasses import dataclass
from typing import Any, TypeVar

from redis import exceptions
from redis.asyncio.connection import AbstractConnection

from litellm_context_relay.store.batch import Command

MAX_CONNECTIONS = 8

Opener = Callable[[], Awaitable[AbstractConnection]]
T = TypeVar("T")

# redis-py takes the leading word off the errors that it has a class for.
_CODES = {
    exceptions.AskError: "ASK",
    exceptions.ClusterDownError: "CLUSTERDOWN",
    exceptions.MasterDownError: "MASTERDOWN",
    exceptions.MovedError: "MOVED",
    exceptions.NoPermissionError: "NOPERM",
    exceptions.OutOfMemoryError: "OOM",
    exceptions.ReadOnlyError: "READONLY",
    exceptions.TryAgainError: "TRYAGAIN",
}


@dataclass(frozen=True, slots=True)
class Refusal:
    """An error reply, which stands in the place of its command's value."""

    text: str

    @classmethod
    def of(cls, error: exceptions.ResponseError) -> "Refusal":
        text = str(error).partition(", with args")[0]  # arguments may be conversation text
        return cls(f"{_CODES.get(type(error), '')} {text}".strip()[:200])

    @property
    def code(self) -> str:
        # Before Redis 7, a script's error has the code of the refused command in its middle.
        inner = self.text.rpartition(": -")[2] if self.text.startswith("Error running script") else self.text
        return inner.partition(" ")[0]


@dataclass(slots=True)
class _Job:
    slots: Sequence[Command]
    future: asyncio.Future[list[Any]]

    def fail(self, error: Exception) -> None:
        if not self.future.done():
            self.future.set_exception(error)
            self.future.exception()  # a caller that waits on several servers stops at the first failure


def spawn(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """A task that inherits nothing from the request that happened to start it."""
    return asyncio.create_task(work, context=Context())


class Pool:
    def __init__(self, opener: Opener) -> None:
        self._open = opener
        self._jobs: list[_Job] = []
        self._workers: set[asyncio.Task[None]] = set()
        self._idle: list[asyncio.Future[None]] = []
        self._connected = 0
        self._generation = 0

    @property
    def jammed(self) -> bool:
        """Every connection is waiting for the server, and more jobs are waiting for them."""
        return bool(self._jobs) and not self._idle and len(self._workers) >= MAX_CONNECTIONS

    def submit(self, slots: Sequence[Command]) -> asyncio.Future[list[Any]]:
        """The replies, in order. The commands are sent even if the future is cancelled."""
        job = _Job(slots, asyncio.get_running_loop().create_future())
        self._jobs.append(job)
        if len(self._jobs) == 1:  # otherwise a worker has been called already
            self._call_worker()
        return job.future

    def renew(self) -> None:
        """Make each connection reconnect before its next use, as the address may now lead elsewhere."""
        self._generation += 1

    def drop(self) -> list[asyncio.Task[None]]:
        """Fail every job and close every connection. Returns the tasks that are winding up."""
        workers, self._workers, self._idle = list(self._workers), set(), []
        for worker in workers:
            worker.cancel()
        self._fail(self._take(), ConnectionError("the connection was given up"))
        return workers

    def _call_worker(self) -> None:
        while self._idle:
            if not (bell := self._idle.pop()).done():
                bell.set_result(None)
                return
        if len(self._workers) < MAX_CONNECTIONS:
            worker = spawn(self._work())
            self._workers.add(worker)
            worker.add_done_callback(self._retire)

    def _retire(self, worker: asyncio.Task[None]) -> None:
        self._workers.discard(worker)
        if self._jobs and not worker.cancelled():  # no other worker was called for them
            self._call_worker()

    def _take(self) -> list[_Job]:
        jobs, self._jobs = self._jobs, []
        return jobs

    @staticmethod
    def _fail(jobs: list[_Job], error: Exception) -> None:
        for job in jobs:
            job.fail(error)

    async def _work(self) -> None:
        generation = self._generation
        try:
            connection = await self._open()
        except Exception as error:  # the top of a background task: callers get the error through their futures
            if not self._connected:  # otherwise the server may just have too many clients
                self._fail(self._take(), error)
        else:
            await self._serve(connection, generation)

    async def _serve(self, connection: AbstractConnection, generation: int) -> None:
        jobs: list[_Job] = []
        self._connected += 1
        try:
            while True:
                jobs = self._take()
                if not jobs:
                    self._idle.append(bell := asyncio.get_running_loop().create_future())
                    await bell
                elif generation != self._generation or not await _exchange(connection, jobs):
                    await connection.disconnect(nowait=True)
                    generation = self._generation
                    connection = await self._open()
                    if not await _exchange(connection, jobs):
                        raise ConnectionError("the server closed the connection")
        except Exception as error:  # as in _work
            self._fail(jobs, error)
        finally:
            self._connected -= 1
            self._fail(jobs, ConnectionError("the connection was given up"))
            await connection.disconnect(nowait=True)


async def _exchange(connection: AbstractConnection, jobs: list[_Job]) -> bool:
    """Answer the jobs. False if the connection was dead before the first reply, as one is after a restart."""
    heard = False
    try:
        await connection.send_packed_command(
            b"".join([slot.packed for job in jobs for slot in job.slots]), check_health=False
        )
        for job in jobs:
            replies = []
            for _ in job.slots:
                try:
                    replies.append(await connection.read_response())
                except exceptions.ResponseError as error:
                    replies.append(Refusal.of(error))
                heard = True
            if not job.future.done():
                job.future.set_result(replies)
    except (exceptions.ConnectionError, OSError) as error:
        if heard or isinstance(error, exceptions.AuthenticationError | exceptions.BusyLoadingError):
            raise
        return False
    return True
