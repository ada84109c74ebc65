"""Two ways to make an item smaller: mask its old tool traffic, or clip the middle of whatever is oversized."""

import json
from collections.abc import Sequence

from litellm_context_relay.compaction import marks
from litellm_context_relay.compaction.recipe import Rewrite
from litellm_context_relay.compaction.refs import ref_of
from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.instructions import Instructions, plan_in
from litellm_context_relay.summary.transcript import shorten
from litellm_context_relay.wire import Conversation, read
from litellm_context_relay.wire.parameters import HISTORY_FIELD

_SHORT_ARGUMENT = 120
_MASKED_ARGUMENTS = 800
_LEAST_CLIP = 8


def mask(conv: Conversation, index: int, instructions: Instructions, tokens: TokenCounter) -> Rewrite | None:
    """What was said stays whole, and so do instructions, and short results and arguments, such as paths."""
    item = conv.items[index]
    arguments = tuple(
        None if plan_in(call) else _masked_arguments(call.arguments, ref_of(conv, index)) for call in item.calls
    )
    results = tuple(
        marks.removed(result, ref_of(conv, index, number), tokens)
        if len(result.text) > marks.SHORT_RESULT and (index, number) not in instructions
        else None
        for number, result in enumerate(item.results)
    )
    drop_media = bool(item.media and item.results) and index != conv.last_typed
    if not (any(arguments) or any(results) or drop_media):
        return None
    at, digest = index - conv.lead, conv.digest(index)
    return Rewrite(at=at, digest=digest, arguments=arguments, results=results, drop_media=drop_media)


def _masked_arguments(arguments: str, ref: str) -> str | None:
    if len(arguments) <= 2 * _SHORT_ARGUMENT:
        return None
    return shorten(_with_strings_cut(arguments, _SHORT_ARGUMENT, ref), _MASKED_ARGUMENTS, ref)


def _with_strings_cut(arguments: str, characters: int, ref: str) -> str:
    """JSON keeps its shape. If a later cut breaks it, `rewrite_item` wraps it in an object."""

    def cut(value: object) -> object:
        if isinstance(value, dict):
            return {key: cut(each) for key, each in value.items()}
        if isinstance(value, list):
            return [cut(each) for each in value]
        return shorten(value, characters, ref) if isinstance(value, str) else value

    try:
        return json.dumps(cut(json.loads(arguments)), ensure_ascii=False)
    except (ValueError, RecursionError):
        return shorten(arguments, characters, ref)


def level(sizes: Sequence[int], budget: int) -> int:
    """The highest cap on each size that brings their sum within `budget`."""
    for done, size in enumerate(sorted(sizes)):
        if size * (len(sizes) - done) > budget:
            return max(0, budget // (len(sizes) - done))
        budget -= size
    return max(sizes, default=0)


def size_of(api: Api, raws: list[Json], tokens: TokenCounter) -> int:
    return read(api, {HISTORY_FIELD[api]: raws}).size(tokens)


def clip_turn(conv: Conversation, start: int, budget: int, tokens: TokenCounter) -> tuple[list[Rewrite], int]:
    """Clips the largest parts of `items[start:]`, but never the user's last typed words. Also gives the new size.

    That size is over `budget` if the excess is in what cannot be clipped, such as thinking.
    """
    indices = range(start, len(conv.items))
    if (size := conv.size(tokens, start)) <= budget:
        return [], size
    parts = [tokens.count(text) for at in indices for text in _clippable(conv, at)]

    def capped(cap: int, drop_media: bool) -> tuple[list[Rewrite], int]:
        rewrites = [rewrite for at in indices if (rewrite := _clip(conv, at, cap, tokens, drop_media))]
        changed = {conv.lead + rewrite.at: rewrite.raw(conv) for rewrite in rewrites}
        return rewrites, size_of(conv.api, [changed.get(at, conv.items[at].raw) for at in indices], tokens)

    drop_media = size - sum(parts) > budget * 0.8
    room = budget - (capped(max(parts), drop_media)[1] - sum(parts))
    for _ in range(4):  # escaping can add to a clipped text
        rewrites, size = capped(max(_LEAST_CLIP, level(parts, room)), drop_media)
        if size <= budget:
            break
        room -= max(size - budget, room // 10)
    return rewrites, size


def _clippable(conv: Conversation, index: int) -> list[str]:
    item = conv.items[index]
    text = "" if index == conv.last_typed else item.text
    return [text, *(call.arguments for call in item.calls), *(result.text for result in item.results)]


def _clip(conv: Conversation, index: int, cap: int, tokens: TokenCounter, drop_media: bool) -> Rewrite | None:
    item = conv.items[index]

    def clipped(text: str, result: int | None = None) -> str | None:
        return marks.clipped(text, ref_of(conv, index, result), cap, tokens) if tokens.count(text) > cap else None

    text = None if index == conv.last_typed else clipped(item.text)
    arguments = tuple(_clipped_arguments(call.arguments, ref_of(conv, index), cap, tokens) for call in item.calls)
    results = tuple(clipped(result.text, number) for number, result in enumerate(item.results))
    drop_media = drop_media and bool(item.media) and index != conv.last_typed
    if not (text or any(arguments) or any(results) or drop_media):
        return None
    at, digest = index - conv.lead, conv.digest(index)
    return Rewrite(at=at, digest=digest, text=text, arguments=arguments, results=results, drop_media=drop_media)


def _clipped_arguments(arguments: str, ref: str, cap: int, tokens: TokenCounter) -> str | None:
    if (size := tokens.count(arguments)) <= cap:
        return None
    characters = len(arguments) * cap // size
    for share in (0.8, 0.4, 0.1):
        if tokens.count(shorter := _with_strings_cut(arguments, int(characters * share), ref)) <= cap:
            return shorter
    return tokens.clip(arguments, cap)
