"""Leaves out what an account cannot take and a request can do without: older pictures and files, and reasoning."""

import math
from collections.abc import Set
from dataclasses import dataclass, replace
from itertools import accumulate

from litellm_context_relay.adapting.splicing import MediaBlock, media_blocks, with_notes
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.core.text import utf8
from litellm_context_relay.wire import Conversation, without_thinking
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.content import text_for
from litellm_context_relay.wire.values import as_text, mapping, sequence, string, without

NOTES = {
    "images": "[A picture was left out here, because the model in use cannot take it.]",
    "files": "[A file was left out here, because the model in use cannot take it.]",
    "audio": "[A recording was left out here, because the model in use cannot take it.]",
}
SAMPLING_HINTS = frozenset(
    {"frequency_penalty", "presence_penalty", "repetition_penalty", "seed", "temperature", "top_p", "top_k", "min_p"}
)
_STEPS = 4
"""Media go in steps of a quarter of the limit. Going one by one would spoil the prompt cache on every turn."""
_BYTES_MARGIN = 0.95
"""LiteLLM's JSON is a little longer than ours."""


@dataclass(frozen=True, slots=True)
class Reduction:
    """The most pictures, files and bytes that a request may have. None is no limit."""

    images: int | None = None
    files: int | None = None
    bytes: int | None = None
    reasoning: bool = False
    """The wish for reasoning is dropped."""
    hints: tuple[str, ...] = ()
    """The sampling hints that are dropped."""

    def describe(self) -> str:
        """What it leaves out, as in "pictures, seed"."""
        limits = {"pictures": self.images, "files": self.files, "size in bytes": self.bytes}
        limited = [name for name, most in limits.items() if most is not None]
        return ", ".join([*limited, *["reasoning"] * self.reasoning, *self.hints])

    @classmethod
    def for_lacks(cls, lacks: Set[str]) -> "Reduction":
        """For an account that is known to lack these abilities."""
        return cls(0 if "images" in lacks else None, 0 if "files" in lacks else None, None, "reasoning" in lacks)

    def after(self, failure: Failure, sent: Conversation) -> "Reduction":
        """A tighter reduction, after `sent` was refused. Where the refusal states no useful limit, half is tried."""
        match failure.fault:
            case Fault.PICTURES:
                return replace(self, images=_below(media_count(sent, "images"), failure.limit))
            case Fault.FILES:
                return replace(self, files=_below(media_count(sent, "files"), failure.limit))
            case Fault.TOO_MANY_BYTES:
                stated = failure.limit and int(failure.limit * _BYTES_MARGIN)
                return replace(self, bytes=_below(body_bytes(sent), stated))
            case Fault.REASONING:
                return replace(self, reasoning=True)
        return self


def _below(refused: int, stated: int | None) -> int:
    return stated if stated is not None and stated < refused else refused // 2


def reduce(conv: Conversation, reduction: Reduction) -> Conversation:
    """The request within the reduction's limits as far as that can be done, or `conv` itself if nothing may go.

    Pictures and files become a note, oldest first. What the user attached to their last message always stays.
    """
    for kind, most in (("images", reduction.images), ("files", reduction.files)):
        if most is not None and (excess := media_count(conv, kind) - most) > 0:
            droppable = [media for media in _droppable(conv) if media.kind == kind]
            conv = _without(conv, droppable, [1] * len(droppable), excess, most)
    if reduction.bytes is not None and (droppable := _droppable(conv)):
        sizes = [
            len(as_text(media.block)) - len(as_text(text_for(media.block, NOTES[media.kind]))) for media in droppable
        ]
        conv = _without(conv, droppable, sizes, body_bytes(conv) - reduction.bytes, reduction.bytes)
    if hints := [hint for hint in reduction.hints if hint in conv.body]:
        conv = conv.with_fields(**dict.fromkeys(hints))
    return _without_reasoning(conv) if reduction.reasoning else conv


def essential_needs(conv: Conversation) -> frozenset[str]:
    """What an account must be able to do even after the fullest reduction."""
    return reduce(conv, Reduction(images=0, files=0)).needs - {"reasoning"}


def media_count(conv: Conversation, kind: str = "") -> int:
    """How many `images`, `files` or `audio` a request has; without a kind, all of them."""
    return sum(kind in ("", each.kind) for item in conv.items for each in item.attachments)


def body_bytes(conv: Conversation) -> int:
    """The size of a request's history, system text and tools as JSON."""
    fields = (FORMATS[conv.api].history_field, FORMATS[conv.api].system_field or "", "tools")
    return sum(len(utf8(as_text(conv.body.get(field)))) for field in fields)


def _droppable(conv: Conversation) -> list[MediaBlock]:
    last_message = _last_user_message(conv)
    return [media for media in media_blocks(conv) if media.from_tool or media.item not in last_message]


def _last_user_message(conv: Conversation) -> set[int]:
    """The indices of what the user sent last. Some clients send the text and each attachment as separate items."""
    indices: set[int] = set()
    last = conv.last_typed
    for index in range(len(conv.items) - 1, -1, -1):
        if conv.items[index].raw.get("role") == "user":
            indices.add(index)
        elif conv.items[index].role != "system" and last is not None and index < last:
            break
    return indices


def _without(
    conv: Conversation, droppable: list[MediaBlock], sizes: list[int], excess: int, limit: int
) -> Conversation:
    """Leaves out the oldest media until their `sizes` make up for `excess`, rounded up to a whole step."""
    if excess <= 0 or not droppable:
        return conv

    def enough_for(amount: int) -> int:
        return next((count for count, freed in enumerate(accumulate(sizes), 1) if freed >= amount), len(sizes))

    step = max(limit // _STEPS, 1)
    # The rounding never costs the newest one.
    count = max(enough_for(excess), min(enough_for(math.ceil(excess / step) * step), len(droppable) - 1))
    return conv.with_items(with_notes(conv, [(media, NOTES[media.kind]) for media in droppable[:count]]))


def _without_reasoning(conv: Conversation) -> Conversation:
    body = conv.body
    include = [name for name in sequence(body.get("include")) if not string(name).startswith("reasoning.")]
    output_config = without(mapping(body.get("output_config")), "effort")
    fields = {"reasoning_effort": None, "reasoning": None, "include": include, "output_config": output_config}
    changed = {name: value or None for name, value in fields.items() if (body.get(name) or None) != (value or None)}
    if body.get("thinking"):
        conv = without_thinking(conv)
    return conv.with_fields(**changed) if changed else conv
