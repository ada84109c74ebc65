"""Runs work that would hold up the event loop in a thread."""

import asyncio
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


async def in_thread(work: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    """For work that takes CPU time, such as counting tokens."""
    return await asyncio.to_thread(work, *args, **kwargs)
