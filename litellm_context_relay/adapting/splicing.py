"""Small edits that the mends and reductions share. None changes the client's own objects."""

from collections.abc import Iterator
from dataclasses import dataclass

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.content import MEDIA_KINDS, text_for
from litellm_context_relay.wire.values import mapping, sequence, string

_Path = tuple[tuple[str, int], ...]
"""The lists and positions that lead from an item to one of its blocks."""


@dataclass(frozen=True, slots=True)
class MediaBlock:
    """A picture, sound or file that text could stand in for, and where it is."""

    item: int
    path: _Path
    kind: str
    block: Json
    from_tool: bool


def media_blocks(conv: Conversation) -> list[MediaBlock]:
    """All of a history's, oldest first."""
    return [
        MediaBlock(
            index, path, kind, block, from_tool=len(path) > 1 or item.raw.get("role") not in ("user", "assistant")
        )
        for index, item in enumerate(conv.items)
        if item.attachments
        for path, kind, block in _media_in(item.raw, ())
    ]


def _media_in(holder: Json, path: _Path) -> Iterator[tuple[_Path, str, Json]]:
    for field in ("content", "output"):
        for position, each in enumerate(sequence(holder.get(field))):
            block, here = mapping(each), (*path, (field, position))
            is_text = mapping(block.get("source")).get("type") in ("text", "content")
            if (kind := MEDIA_KINDS.get(string(block.get("type")))) and not is_text:
                yield here, kind, block
            elif block.get("type") == "tool_result":
                yield from _media_in(block, here)


def with_notes(conv: Conversation, notes: list[tuple[MediaBlock, str]]) -> list[Json]:
    """The history's raw items, with a text in place of each of these blocks."""
    raws = conv.raws
    for media, text in notes:
        text_type = FORMATS[conv.api].text_type(conv.items[media.item].role)
        raws[media.item] = _replaced(raws[media.item], media.path, text_for(media.block, text, text_type))
    return raws


def _replaced(holder: Json, path: _Path, new: Json) -> Json:
    if not path:
        return new
    field, position = path[0]
    blocks = list(holder[field])
    blocks[position] = _replaced(blocks[position], path[1:], new)
    return holder | {field: blocks}
