"""Keeps LiteLLM's stream finalizer from corrupting a request's context variables.

It sets context variables from `__del__`. Python 3.11 can run that in the middle of another `ContextVar.set`, which then
reads freed memory: a request loses its state, or the worker crashes. The relay sets variables on every request.
"""

from collections.abc import Callable
from contextvars import copy_context


def in_a_context_of_its_own(stock: Callable[[object], None], stream: object) -> None:
    """The collector runs it inside whichever request is active, whose variables are not the stream's to change."""
    copy_context().run(stock, stream)
