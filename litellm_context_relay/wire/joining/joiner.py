"""What the joiners of the three APIs share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.joining.seam import Seam
from litellm_context_relay.wire.reader import peek
from litellm_context_relay.wire.view import ToolCall

HIDDEN_TOOL = "relay_recall"
CUT_SIGNATURE = "relay-cut"
"""Closes thinking that a broken stream left without a signature, and is how later turns know it."""


@dataclass(frozen=True, slots=True)
class Round:
    """One finished answer of the model."""

    items: list[Json]
    """The answer as items of the next request's history, with the hidden calls in it."""
    hidden_calls: list[ToolCall]
    """Empty if the answer was cut short, since nothing may follow it then."""
    awaits_client: bool
    """It also calls one of the client's own tools, so the reply must end here."""


class Joiner(ABC):
    """Joins the rounds of one reply, all whole or all streamed.

    It never changes what it is given, because LiteLLM logs and bills each round from those very objects.
    """

    def __init__(self, notice: str = "") -> None:
        self.reply_id: object = None
        """Responses only: the id of the first call, and so of the whole reply."""
        self._notice = notice
        """Text with which the reply opens, until it has been given out."""
        self._seam: Seam | None = None
        """Set while the round goes on from a broken stream."""
        self._is_first_call = True
        self._responses: list[object] = []

    @property
    def _is_before_seam(self) -> bool:
        """The client gets nothing of a stream until it has joined the broken one."""
        return self._seam is not None and not self._seam.has_joined

    def _take_notice(self) -> str:
        notice, self._notice = self._notice, ""
        return notice

    @abstractmethod
    def add_whole(self, response: object) -> Round:
        """Takes a round that was not streamed."""

    @abstractmethod
    def whole(self) -> object:
        """The joined reply, of the type that the rounds had."""

    @abstractmethod
    def feed(self, chunk: object) -> list[object]:
        """Takes the next piece of a round's stream, and gives what the client gets now. A round's ending is held."""

    @property
    def has_final_event(self) -> bool:
        """The round's last event has come and it made no hidden call, so nothing more is to be waited for.

        Chat has none: usage follows the finish, and clients read on to the end of the stream.
        """
        return False

    @property
    @abstractmethod
    def can_resume(self) -> bool:
        """The streamed round holds nothing but text and reasoning, and has not begun its ending."""

    def add_text(self, pieces: list[str]) -> None:  # noqa: B027
        """Takes text that the client got in deltas like the last one. Only an API that repeats it later needs that."""

    def resume(self, seam: Seam) -> list[object]:
        """The next stream goes on with this round, from the seam. Gives the events that close what cannot go on."""
        self._seam, self._is_first_call = seam, False
        return self._close_cut()

    def _close_cut(self) -> list[object]:
        return []

    def end_round(self) -> Round | None:
        """Closes the streamed round. None if it failed or never came to its ending, and it then stays open."""
        if finished := self._finished_round():
            self._seam, self._is_first_call = None, False
        return finished

    @abstractmethod
    def _finished_round(self) -> Round | None: ...

    @abstractmethod
    def ending(self) -> list[object]:
        """The held ending of the last round, as that of the whole reply."""


def changed(source: Any, **fields: object) -> Any:
    """A dict or one of LiteLLM's models with those fields set: a shallow copy, or `source` if it has them already."""
    fields = {name: value for name, value in fields.items() if not _is_same(peek(source, name), value)}
    if not fields:
        return source
    if isinstance(source, dict):
        return source | fields
    copied = copy.copy(source)
    for name, value in fields.items():
        setattr(copied, name, value)
        if name in vars(copied):  # LiteLLM's bridges put some undeclared fields here, where setattr does not reach
            vars(copied)[name] = value
    return copied


def _is_same(old: object, new: object) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(one is other for one, other in zip(old, new, strict=True))
    return old is new or (isinstance(new, int | float | str) and old == new)


def with_sums(usage: Any, earlier: Sequence[object], counts: Sequence[str]) -> Any:
    """`usage` with the earlier rounds' `counts` added to its own. A dot in a name leads into the details."""
    for name in counts:
        field, _, detail = name.partition(".")
        own, others = peek(usage, field), [value for each in earlier if (value := peek(each, field))]
        if detail and others:
            usage = changed(usage, **{field: with_sums(own, others, [detail]) if own else own})
        elif numbers := [value for value in others if isinstance(value, int | float)]:
            usage = changed(usage, **{field: (own or 0) + sum(numbers)})
    return usage
