import asyncio
import threading

import pytest

from litellm_context_relay.core.threads import THREADS, THREADS_PER_CALLER, in_thread, working_for
from tests.support.store import eventually


class Held:
    """Work that stays in its thread until it is let go."""

    def __init__(self):
        self.started, self.gate = [], threading.Semaphore(0)

    def start(self, caller, count):
        with working_for(caller):
            return [asyncio.create_task(in_thread(self._work, caller)) for _ in range(count)]

    def _work(self, caller):
        self.started.append(caller)
        self.gate.acquire(timeout=30)


@pytest.fixture
def held():
    held = Held()
    yield held
    held.gate.release(1000)


def test_a_heavy_caller_leaves_threads_for_others_and_the_default_executor_free(held):
    async def main():
        held.start("heavy", 100)
        await eventually(lambda: len(held.started) == THREADS_PER_CALLER)
        with working_for("light"):
            assert await in_thread(sum, [1, 2], start=3) == 6
        assert await asyncio.to_thread(int) == 0 and len(held.started) == THREADS_PER_CALLER

    asyncio.run(main())


def test_a_caller_who_disconnects_gets_no_more_threads(held):
    async def main():
        for _ in range(3):
            tasks = held.start("heavy", THREADS_PER_CALLER)
            await eventually(lambda: len(held.started) >= THREADS_PER_CALLER)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        await in_thread(int)
        assert len(held.started) == THREADS_PER_CALLER
        held.gate.release(1000)
        await asyncio.gather(*held.start("heavy", 3))

    asyncio.run(main())


def test_when_all_threads_are_busy_a_new_caller_goes_before_the_backlog(held):
    async def main():
        for caller in range(THREADS // THREADS_PER_CALLER):
            held.start(str(caller), 20)
        await eventually(lambda: len(held.started) == THREADS)
        held.start("new", 1)
        await asyncio.sleep(0)
        held.gate.release()
        await eventually(lambda: len(held.started) > THREADS)
        assert held.started[THREADS] == "new"

    asyncio.run(main())


def test_a_callers_backlog_is_worked_off_while_the_event_loop_is_blocked():
    async def main():
        done = threading.Semaphore(0)
        tasks = [asyncio.create_task(in_thread(done.release)) for _ in range(20)]
        await asyncio.sleep(0)
        assert all(done.acquire(timeout=30) for _ in tasks)

    asyncio.run(main())


def test_an_error_reaches_the_caller_and_gives_the_share_back():
    async def main():
        for _ in range(THREADS_PER_CALLER + 1):
            with pytest.raises(ValueError):
                await in_thread(int, "x")

    asyncio.run(main())
