"""Runs work that would hold up the event loop in a thread, with a fair share of threads for each caller.

The threads are the relay's own. LiteLLM needs the loop's default executor for every request, so that one stays free.
"""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import ParamSpec, TypeVar
from weakref import WeakValueDictionary

THREADS = 8
THREADS_PER_CALLER = 2
"""A caller's other work waits outside the executor's queue, so callers take turns when all threads are busy."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_executor = ThreadPoolExecutor(THREADS, thread_name_prefix="context-relay")
_caller: ContextVar[str] = ContextVar("context_relay_caller", default="")
_shares: WeakValueDictionary[tuple[asyncio.AbstractEventLoop, str], asyncio.Semaphore] = WeakValueDictionary()


@contextmanager
def working_for(caller: str) -> Iterator[None]:
    """Counts the threads used inside against `caller`. Work for nobody has one share between it."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


async def in_thread(work: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    """For work that takes CPU time, such as counting tokens."""
    loop, context = asyncio.get_running_loop(), copy_context()
    share = _shares.setdefault((loop, _caller.get()), asyncio.Semaphore(THREADS_PER_CALLER))
    await share.acquire()
    running = loop.run_in_executor(_executor, lambda: context.run(work, *args, **kwargs))
    # A thread cannot be stopped, so a caller that disconnects gets its share back only when the work ends.
    running.add_done_callback(lambda _: share.release())
    return await asyncio.shield(running)
