"""Refs: the short names by which a mark points at what it replaced.

A ref is a position in the request's own history, so it is the same on every turn and worker, and nothing is stored.
`m37` is the item 37 places after the leading ones, and `m37.2` the second of several tool results in that item.
"""

import re
from dataclasses import dataclass

from litellm_context_relay.wire import Conversation

_REF = re.compile(r"\W*(?:ref\W*)?m? ?(\d{1,9})(?:\.([1-9]\d{0,8}))?\W*", re.I)
_LONGEST = 60


@dataclass(frozen=True, slots=True)
class Place:
    """An index into `conv.items`, and one into that item's results if the ref names a single one."""

    index: int
    result: int | None = None


def ref_of(conv: Conversation, index: int, result: int | None = None) -> str:
    """The ref of `conv.items[index]`, or of one of its results."""
    part = f".{result + 1}" if result is not None and len(conv.items[index].results) > 1 else ""
    return f"m{index - conv.lead}{part}"


def resolve_ref(conv: Conversation, ref: str) -> Place | None:
    """What a ref points at, read as loosely as a model may write it. None if `conv` has no such place."""
    match = _REF.fullmatch(ref) if len(ref) <= _LONGEST else None
    if not match or (index := conv.lead + int(match[1])) >= len(conv.items):
        return None
    if match[2] is None:
        return Place(index)
    return Place(index, int(match[2]) - 1) if int(match[2]) <= len(conv.items[index].results) else None
