"""Which messages a stored text was made from, and whether a request continues them.

A handoff or a summary goes only to a request that does. A session id is never enough: strangers can share one, and
its user can edit a message or clear the chat.
"""

import re
import zlib
from typing import Self

from pydantic import BaseModel

from litellm_context_relay.wire import Conversation, Item

MOST_IN_A_WINDOW = 200
"""A client that sends only its newest messages is recognised if it keeps at most this many."""

_LEAST_PASSAGES = 200
"""Characters. A message that comes back shorter by less than this was edited."""

_MARK_LENGTH = 8
_WORD = re.compile(r"\w+")
_END_CHARACTERS, _END_WORDS, _COMPARED_WORDS = 1500, 64, 24


class Question(BaseModel, frozen=True):
    """A user's message that may have had retrieved passages round it. It holds short hashes, and none of the text."""

    length: int
    opening: str
    ending: str

    @classmethod
    def of(cls, item: Item) -> Self | None:
        if item.role != "user" or len(item.text) <= _LEAST_PASSAGES:
            return None
        return cls(length=len(item.text), opening=_opening(item, _END_WORDS), ending=ending(item, _END_WORDS))

    def is_resent_bare(self, item: Item) -> bool:
        """Whether `item` is this message without its passages, as retrieval apps send it on later turns."""
        if item.role != "user" or len(item.text) > self.length - _LEAST_PASSAGES:
            return False
        opening = _opening(item, _COMPARED_WORDS)
        return bool(opening) and (opening in self.opening or ending(item, _COMPARED_WORDS) in self.ending)


class Covered(BaseModel, frozen=True):
    """The messages of one request, without its leading system items, as digests."""

    count: int
    prefix: str
    before_last: str = ""
    """The digest of all but the last."""
    question: Question | None = None
    newest: str = ""
    """The marks of the newest ones, in a row."""
    response: str = ""
    """The digest of the response that answered them, by whose id a later request can name them."""

    @classmethod
    def of(cls, conv: Conversation, response: str = "", *, stop: int | None = None) -> Self:
        """The messages before the index `stop`, or all of them."""
        stop = len(conv.items) if stop is None else stop
        return cls(
            count=stop - conv.lead,
            prefix=conv.prefix(stop),
            before_last=conv.prefix(stop - 1),
            question=Question.of(conv.items[stop - 1]) if stop > conv.lead else None,
            newest="".join(mark(conv, at) for at in range(max(conv.lead, stop - MOST_IN_A_WINDOW), stop)),
            response=response,
        )

    def opens(self, conv: Conversation, asked: str = "") -> bool:
        """Whether `conv` begins with all of them. `asked` has the marks of the messages that ended its session's turns.

        A shorter last message that was once sent as the newest is an edit, and not the same one without its passages.
        """
        stop = conv.lead + self.count
        if not conv.lead < stop <= len(conv.items):
            return False
        if conv.prefix(stop) == self.prefix:
            return True
        if self.question is None or conv.prefix(stop - 1) != self.before_last or mark(conv, stop - 1) in asked:
            return False
        return self.question.is_resent_bare(conv.items[stop - 1])

    def still_sent(self, conv: Conversation) -> int:
        """With how many of their newest ones `conv` begins, as from a client that keeps a sliding window."""
        most = min(len(conv.items) - conv.lead, len(self.newest) // _MARK_LENGTH)
        marks = "".join(mark(conv, at) for at in range(conv.lead, conv.lead + most))
        return next((count for count in range(most, 0, -1) if self.newest.endswith(marks[: count * _MARK_LENGTH])), 0)


def mark(conv: Conversation, index: int) -> str:
    """A short digest of one message."""
    return conv.digest(index)[:_MARK_LENGTH]


def ending(item: Item, words: int) -> str:
    """The hashes of a message's last words."""
    return _hashes(_WORD.findall(item.text[-_END_CHARACTERS:])[-words:])


def _opening(item: Item, words: int) -> str:
    return _hashes(_WORD.findall(item.text[:_END_CHARACTERS])[:words])


def _hashes(words: list[str]) -> str:
    return "".join(f"{zlib.crc32(word.encode()) & 0xFFFF:04x}." for word in words)
