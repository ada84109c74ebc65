"""Sends batches as redis-py pipelines, from tasks of its own.

Batches that wait at the same moment share a pipeline, so a burst of any size needs few connections and few turns of
the event loop. Callers hold only futures, so one that gives up interrupts no write.
"""

import asyncio
import hashlib
from collections.abc import Sequence
from contextlib import suppress
from contextvars import Context
from itertools import islice
from typing import Any, NamedTuple

from redis.exceptions import NoScriptError

from litellm_context_relay.store.backends import Backend, Driver
from litellm_context_relay.store.batch import Command

MAX_PIPELINES = 8
"""In flight at once. Each takes one connection to each server that it needs."""
_DRAIN_SECONDS = 3.0


class _Job(NamedTuple):
    commands: Sequence[Command]
    replies: asyncio.Future[list[Any]]
    alone: bool
    """It shares no pipeline, as it would delay the others."""


class Pipelines:
    """The life of one driver: `task` opens it, sends through it, and closes it. Cancelling `task` fails every job."""

    def __init__(self, backend: Backend) -> None:
        self._queue: asyncio.Queue[_Job] = asyncio.Queue()
        self._driver: Driver | None = None
        self._hashes: dict[bytes, str] = {}
        """Of the scripts whose source has been sent."""
        self._error: Exception = ConnectionError("the connection was given up")
        self._opened, self._retired = asyncio.Event(), asyncio.Event()
        self.task = asyncio.create_task(self._run(backend), context=Context())
        self.task.add_done_callback(self._stop)

    @property
    def retired(self) -> bool:
        """It takes no more jobs."""
        return self._retired.is_set() or self.task.cancelling() > 0

    def retire(self) -> None:
        """Finishes the jobs that it has, and then closes."""
        self._retired.set()

    def submit(self, commands: Sequence[Command], *, alone: bool) -> asyncio.Future[list[Any]]:
        """A reply or an exception for each command. They are sent at most once, and even if the future is cancelled."""
        job = _Job(commands, asyncio.get_running_loop().create_future(), alone)
        self._queue.put_nowait(job)
        return job.replies

    async def driver(self) -> Driver:
        """For the few commands that go to a chosen server."""
        await self._opened.wait()
        if self._driver is None:
            raise self._error
        return self._driver

    async def _run(self, backend: Backend) -> None:
        try:
            async with backend.open() as driver:
                self._driver = driver
                self._opened.set()
                await self._serve(backend, driver)
        except Exception as error:  # the top of a background task: the waiting callers get it
            self._error = error

    async def _serve(self, backend: Backend, driver: Driver) -> None:
        watcher = asyncio.create_task(backend.watch(driver))
        watcher.add_done_callback(lambda _: self.retire())
        tasks = [watcher, *(asyncio.create_task(self._work(driver)) for _ in range(MAX_PIPELINES))]
        try:
            await self._retired.wait()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._queue.join(), _DRAIN_SECONDS)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _work(self, driver: Driver) -> None:
        # redis-py can swallow a cancellation while it closes a connection.
        while not (task := asyncio.current_task()) or not task.cancelling():
            jobs = self._with_waiting(await self._queue.get())
            try:
                await self._execute(driver, jobs)
            except Exception as error:  # the edge of the driver, and of the operator's credential provider
                _fail(jobs, error)
            finally:
                _fail(jobs, self._error)
                for _ in jobs:
                    self._queue.task_done()

    async def _execute(self, driver: Driver, jobs: list[_Job]) -> None:
        commands = [command for job in jobs for command in job.commands]
        replies = await self._pipeline(driver, commands)
        # A script that a server has forgotten has not run, so it is safe to send again.
        if forgotten := [at for at, reply in enumerate(replies) if isinstance(reply, NoScriptError)]:
            self._hashes.clear()
            again = await self._pipeline(driver, [commands[at] for at in forgotten])
            for at, reply in zip(forgotten, again, strict=True):
                replies[at] = reply
        in_order = iter(replies)
        for job in jobs:
            own = list(islice(in_order, len(job.commands)))
            if not job.replies.done():
                job.replies.set_result(own)

    async def _pipeline(self, driver: Driver, commands: list[Command]) -> list[Any]:
        pipeline, sources = driver.pipeline(transaction=False), set()
        for command in commands:
            name, arguments = command.name, command.arguments
            if name == "EVAL" and (known := self._hashes.get(arguments[0])):
                pipeline.execute_command("EVALSHA", known, *arguments[1:])
                continue
            pipeline.execute_command(name, *arguments)
            if name == "EVAL":
                sources.add(arguments[0])
        replies: list[Any] = await pipeline.execute(raise_on_error=False)
        self._hashes |= {source: hashlib.sha1(source, usedforsecurity=False).hexdigest() for source in sources}
        return replies

    def _with_waiting(self, first: _Job) -> list[_Job]:
        """`first`, and the waiting jobs that may share its pipeline."""
        jobs = [first]
        for job in () if first.alone else self._take_waiting():
            if job.alone:
                self._queue.put_nowait(job)
                self._queue.task_done()
            else:
                jobs.append(job)
        return jobs

    def _take_waiting(self) -> list[_Job]:
        return [self._queue.get_nowait() for _ in range(self._queue.qsize())]

    def _stop(self, _: object) -> None:
        self._driver = None
        self._opened.set()
        self._retired.set()
        _fail(self._take_waiting(), self._error)


def _fail(jobs: list[_Job], error: Exception) -> None:
    for job in jobs:
        if not job.replies.done():
            job.replies.set_exception(error)
