"""Two ways to make an item smaller: mask its tool results, or clip the middle of whatever is oversized.

Neither touches a call's arguments, because a model would copy the mark from there into its next call.
"""

from collections.abc import Sequence
from typing import NamedTuple

from litellm_context_relay.compaction import marks
from litellm_context_relay.compaction.recipe import Rewrite
from litellm_context_relay.compaction.refs import ref_of
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.instructions import Instructions
from litellm_context_relay.wire import Conversation, read
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.tools import tools_loaded_by

_LEAST_CLIP = 8


class Form(NamedTuple):
    """An item as it is sent: its size in tokens, and its rewrite unless it is whole."""

    size: int
    rewrite: Rewrite | None = None


def whole(conv: Conversation, index: int, tokens: TokenCounter) -> Form:
    return Form(conv.size(tokens, index, index + 1))


def masked(conv: Conversation, index: int, instructions: Instructions, tokens: TokenCounter) -> Form:
    """What was said stays whole, and so do instructions and short results."""
    item = conv.items[index]
    results = tuple(
        marks.removed(result, ref_of(conv, index, number), tokens)
        if len(result.text) > marks.SHORT_RESULT and (index, number) not in instructions
        else None
        for number, result in enumerate(item.results)
    )
    return _form(conv, index, tokens, None, results, drop_media=bool(item.results))


def clipped(conv: Conversation, indices: range, budget: int, tokens: TokenCounter) -> dict[int, Form]:
    """Those items with their largest parts clipped, but never the user's last typed words.

    They are over `budget` if the excess is in what cannot be clipped, such as thinking or a call.
    """
    forms = {at: whole(conv, at, tokens) for at in indices}
    if (size := total(forms)) <= budget:
        return forms
    said = (conv.items[at].text for at in indices if at != conv.last_typed)
    parts = [*map(tokens.count, said), *(tokens.count(each.text) for at in indices for each in conv.items[at].results)]
    drop_media = size - sum(parts) > budget * 0.8

    def capped(cap: int) -> dict[int, Form]:
        return {at: _clip(conv, at, cap, tokens, drop_media) for at in indices}

    room = budget - (total(capped(sum(parts))) - sum(parts))
    for _ in range(4):  # escaping can add to a clipped text
        if (size := total(forms := capped(max(_LEAST_CLIP, level(parts, room))))) <= budget:
            break
        room -= max(size - budget, room // 10)
    return forms


def total(forms: dict[int, Form]) -> int:
    return sum(form.size for form in forms.values())


def level(sizes: Sequence[int], budget: int) -> int:
    """The highest cap on each size that brings their sum within `budget`."""
    for done, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - done) > budget:
            return max(0, budget // (len(sizes) - done))
        budget -= size
    return max(sizes, default=0)


def _clip(conv: Conversation, index: int, cap: int, tokens: TokenCounter, drop_media: bool) -> Form:
    def cut(text: str, result: int | None = None) -> str | None:
        return marks.clipped(text, ref_of(conv, index, result), cap, tokens) if tokens.count(text) > cap else None

    item = conv.items[index]
    results = tuple(cut(result.text, number) for number, result in enumerate(item.results))
    return _form(conv, index, tokens, None if index == conv.last_typed else cut(item.text), results, drop_media)


def _form(
    conv: Conversation,
    index: int,
    tokens: TokenCounter,
    text: str | None,
    results: tuple[str | None, ...],
    drop_media: bool,
) -> Form:
    """The item with these changes, where they make it smaller. The result of a tool search is never changed."""
    item, unchanged = conv.items[index], whole(conv, index, tokens)
    drop_media = drop_media and bool(item.attachments) and index != conv.last_typed
    if tools_loaded_by(item.raw):
        results = tuple(None if _loads_tools(old.text) else new for old, new in zip(item.results, results, strict=True))
    if not (text or any(results) or drop_media):
        return unchanged
    rewrite = Rewrite(
        at=index - conv.lead, digest=conv.digest(index), text=text, results=results, drop_media=drop_media
    )
    size = read(conv.api, {FORMATS[conv.api].history_field: [rewrite.raw(conv)]}).size(tokens)
    return Form(size, rewrite) if size < unchanged.size else unchanged


def _loads_tools(result: str) -> bool:
    return '"tool_reference"' in result or '"tool_search_output"' in result
