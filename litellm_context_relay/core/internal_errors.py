"""Errors in the relay's own code. None may fail a request, so each is reported here instead of being raised."""

import logging
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class InternalError:
    """What operators are told of one. The exception's message is left out, as it may quote a prompt or a key."""

    description: str
    combo: str | None


listeners: list[Callable[[InternalError], None]] = []
"""Each hears of every internal error in this process. They make its event and its metric."""


def report_internal_error(doing: str, error: BaseException, combo: str | None = None) -> None:
    """Logs where `error` came from, and tells the listeners. `doing` ends the sentence "It happened while ..."."""
    internal = InternalError(f"{type(error).__name__} in the relay while {doing}", combo)
    log.error("context-relay: %s\n%s", internal.description, "".join(traceback.format_tb(error.__traceback__)))
    for listener in listeners:
        try:
            listener(internal)
        except Exception as second:  # the caller is already recovering from the first
            log.error("context-relay: that could not be reported, because of a %s", type(second).__name__)


@contextmanager
def reporting_errors(doing: str, combo: str | None = None) -> Iterator[None]:
    """Reports an error that is raised inside, and goes on after the block."""
    try:
        yield
    except Exception as error:
        report_internal_error(doing, error, combo)
