"""A compaction as it is stored: which of a request's own items stay, what changes in them, and the notes before them.

Positions count from the end of the leading items, which clients change between turns.
"""

import json
from typing import Literal

from pydantic import BaseModel, NonNegativeInt

from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import digest
from litellm_context_relay.events.event import CompactionDetails
from litellm_context_relay.sessions.covered import Covered
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.wire import Conversation, assistant_item, rewrite_item, user_item, without_cache_marks
from litellm_context_relay.wire.tools import with_short_descriptions

Rung = Literal["mask", "summary", "continuation"]

_ACKNOWLEDGEMENT = "Noted."


class Rewrite(BaseModel, frozen=True):
    """New text for parts of one item. Results go by position, because a digest ignores their ids."""

    at: NonNegativeInt
    digest: str
    text: str | None = None
    arguments: tuple[str | None, ...] = ()
    """Only release 0.1 wrote these. They are ignored, since a model would copy the marks in them into its next call."""
    results: tuple[str | None, ...] = ()
    drop_media: bool = False

    def matches(self, conv: Conversation) -> bool:
        return conv.lead + self.at < len(conv.items) and conv.digest(conv.lead + self.at) == self.digest

    def raw(self, conv: Conversation) -> Json:
        item = conv.items[conv.lead + self.at]
        results = {old.call_id: new for old, new in zip(item.results, self.results, strict=False) if new is not None}
        return rewrite_item(conv.api, item, text=self.text, results=results, drop_media=self.drop_media)


class Recipe(BaseModel, frozen=True):
    """How to shorten any history that starts with the same items. `apply` gives the same bytes every time."""

    window: int
    rung: Rung
    covers: NonNegativeInt
    """All text in `notes` and `summary` comes from the items before this, whose hash the recipe is stored under."""
    start: NonNegativeInt
    """Every item from here on stays."""
    pinned: tuple[NonNegativeInt, ...] = ()
    """Earlier items that stay, in the order in which they are sent."""
    rewrites: tuple[Rewrite, ...] = ()
    notes: str = ""
    summary: Summary | None = None
    summarised: NonNegativeInt = 0
    """A model has read the items before this."""
    tool_characters: NonNegativeInt = 0
    """The length to which tool descriptions are cut, or 0 if they stay whole."""
    reserve: NonNegativeInt = 0
    """The tokens that must stay free for recall's passages. With fewer, the history is compacted again."""
    messages: Covered | None = None
    """The items before `covers`, so that a request which continues them in another form can have the summary."""

    def suits(self, conv: Conversation) -> bool:
        """Whether it gives a valid request for `conv`, which may have branched right after the covered items."""
        start, typed = conv.lead + self.start, conv.last_typed
        if typed is not None and typed < start and typed - conv.lead not in self.pinned:
            return False
        if any(at >= self.start for at in self.pinned):
            return False
        return start == conv.lead or start in conv.cuts() or start == len(conv.items)

    def apply(self, conv: Conversation) -> Conversation:
        history = conv.items[conv.lead :]
        rewritten = {rewrite.at: rewrite.raw(conv) for rewrite in self.rewrites if rewrite.matches(conv)}
        raws = conv.raws[: conv.lead]
        raws += [user_item(conv.api, self.notes)] if self.notes else []
        after_notes = bool(self.notes)
        for at in (*self.pinned, *range(self.start, len(history))):
            item, raw = history[at], rewritten.get(at, history[at].raw)
            # Typed into an item of tool results, whose calls are gone.
            parted = at < self.start and item.role == "tool" and at - 1 not in self.pinned
            if parted:
                raw = user_item(conv.api, item.text)
            elif at < self.start and item.marks_cache:
                raw = without_cache_marks(raw)
            if after_notes and (parted or item.role == "user"):  # some chat templates insist that roles alternate
                raws.append(assistant_item(conv.api, _ACKNOWLEDGEMENT))
            after_notes = after_notes and item.role == "system"
            raws.append(raw)
        shorter = conv.with_items(raws)
        return with_short_descriptions(shorter, self.tool_characters) if self.tool_characters else shorter

    def variant(self, conv: Conversation) -> str:
        """A digest of the changes that `apply` makes to `conv`."""
        rewrites = [(r.at, r.text, r.results, r.drop_media) for r in self.rewrites if r.matches(conv)]
        tools = [self.tool_characters] if self.tool_characters else []
        return digest(json.dumps([self.start, self.pinned, self.notes, rewrites, *tools]), 16)

    def details(self, conv: Conversation) -> CompactionDetails:
        """How many of the items of `conv` it drops, masks or clips, and keeps as they are."""
        dropped, masked = self.start - len(self.pinned), sum(rewrite.matches(conv) for rewrite in self.rewrites)
        return CompactionDetails(
            method=self.rung if dropped or masked or not self.tool_characters else "tools",
            dropped=dropped,
            masked=masked,
            kept=len(conv.items) - conv.lead - dropped - masked,
            tools_cut=bool(self.tool_characters),
        )
