"""Errors in the relay's own code. None may fail a request, so each is reported here instead of being raised."""

import logging
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)


listeners: list[Callable[[str, str | None], None]] = []
"""Each gets the description and the combo of every internal error in this process, for its event and its metric."""


def report_internal_error(doing: str, error: BaseException, combo: str | None = None) -> None:
    """Logs where `error` came from, and tells the listeners. `doing` ends the sentence "It happened while ..."."""
    description = f"{type(error).__name__} in the relay while {doing}"  # its message may quote a prompt or a key
    log.error("context-relay: %s\n%s", description, "".join(traceback.format_tb(error.__traceback__)))
    for listener in listeners:
        try:
            listener(description, combo)
        except Exception as second:  # the caller is already recovering from the first
            log.error("context-relay: that could not be reported, because of a %s", type(second).__name__)


@contextmanager
def reporting_errors(doing: str, combo: str | None = None) -> Iterator[None]:
    """Reports an error that is raised inside, and goes on after the block."""
    try:
        yield
    except Exception as error:
        report_internal_error(doing, error, combo)
