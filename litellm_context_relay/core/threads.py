"""Runs work that would hold up the event loop in a thread, with a fair share of threads for each caller.

The threads are the relay's own. LiteLLM needs the loop's default executor for every request, so that one stays free.
"""

import asyncio
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, ParamSpec, TypeVar

THREADS = 8
THREADS_PER_CALLER = 2

Arguments = ParamSpec("Arguments")
T = TypeVar("T")
_Job = tuple[Future[Any], Callable[[], object]]


class _FairExecutor:
    """Gives the thread pool a few of each caller's jobs at a time, so callers take turns when all threads are busy.

    A thread that ends a job starts that caller's next one itself, since a saturated event loop would be slow to.
    """

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(THREADS, thread_name_prefix="context-relay")
        self._lock = threading.Lock()
        self._in_pool: Counter[str] = Counter()
        self._waiting: defaultdict[str, deque[_Job]] = defaultdict(deque)

    def submit(self, caller: str, work: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()
        with self._lock:
            self._waiting[caller].append((future, work))
            self._start_next(caller)
        return future

    def _start_next(self, caller: str) -> None:
        if self._waiting[caller] and self._in_pool[caller] < THREADS_PER_CALLER:
            self._pool.submit(self._run, caller, *self._waiting[caller].popleft())
            self._in_pool[caller] += 1
        elif not self._in_pool[caller]:
            del self._waiting[caller], self._in_pool[caller]

    def _run(self, caller: str, future: Future[Any], work: Callable[[], object]) -> None:
        try:
            if future.set_running_or_notify_cancel():
                future.set_result(work())
        except BaseException as error:  # as the pool itself would; tiktoken's panics are no Exception
            future.set_exception(error)
        finally:
            with self._lock:
                self._in_pool[caller] -= 1
                self._start_next(caller)


_executor = _FairExecutor()
_caller: ContextVar[str] = ContextVar("context_relay_caller", default="")


@contextmanager
def working_for(caller: str) -> Iterator[None]:
    """Counts the threads used inside against `caller`. Work for nobody has one share between it."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


async def in_thread(work: Callable[Arguments, T], *args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
    """For work that takes CPU time, such as counting tokens."""
    context = copy_context()
    return await asyncio.wrap_future(_executor.submit(_caller.get(), lambda: context.run(work, *args, **kwargs)))
