"""The rungs. They differ only in what stands for the dropped items, and share one way of spending the window."""

from collections.abc import Iterator
from functools import cached_property

from litellm_context_relay.compaction import notes
from litellm_context_relay.compaction.files.excerpts import Excerpts
from litellm_context_relay.compaction.files.tracker import FileTracker
from litellm_context_relay.compaction.names import NameIndex
from litellm_context_relay.compaction.recipe import Recipe, Rung
from litellm_context_relay.compaction.required import RequiredParts, description_length, essential, required_size
from litellm_context_relay.compaction.tail import Tail
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary import Summary
from litellm_context_relay.summary.transcript import user_words
from litellm_context_relay.wire import Conversation, Item
from litellm_context_relay.wire.tools import with_short_descriptions

# The most that each part may take of the room that is left when its turn comes.
_SUMMARY = 0.4
_USER = 0.8
_PLAN = 0.15
_ASSISTANT = 0.3
_RECENT_TURNS = 0.05
_FILES = 0.4
_FILES_AT_LEAST = 12_000
"""In a small window, file text may take all that is left."""
_INDEX = 0.07
"""Of the window. The index lists only the likeliest names, since the model can look up the others."""
_INDEX_AT_MOST = 2000

_WORKING_SET = 0.9
"""While files are being edited, masking is enough only if it leaves this share for their text, or all of it."""
_FEW_TURNS = 6
"""A summary that is no more turns old than this is not paid for again to make room for file text."""


def _most_file_text(free: int) -> int:
    return max(_FILES_AT_LEAST, int(free * _FILES))


class Ladder:
    """The ways to fit one request. Raises CannotFit. Methods take time in line with the history, so use a thread.

    `base` is the newest earlier recipe for a prefix of this history. Its summary is carried on.
    `whole_window` leaves no room to grow, and prefers recent turns to file text.
    """

    def __init__(
        self,
        conv: Conversation,
        tokens: TokenCounter,
        *,
        window: int,
        limit: int,
        base: Recipe | None,
        whole_window: bool = False,
    ) -> None:
        self._tool_characters = description_length(conv, tokens, window, limit)
        if self._tool_characters:
            conv = with_short_descriptions(conv, self._tool_characters)
        if (least := required_size(conv, tokens)) > limit:
            raise CannotFit(least)
        self._conv, self._tokens, self._window, self._limit = conv, tokens, window, limit
        self._whole_window = whole_window
        self._required = RequiredParts(conv, tokens, window, limit, grows=not whole_window)
        self.earlier = base.summary if base else None
        self._read_to = conv.lead + (base.summarised if base else 0)
        # The newest turn stays out of the hash where it can, because clients amend it.
        self._covered = max(self._required.newest, self._read_to)
        if self._covered == conv.lead:
            self._covered = len(conv.items)

    @property
    def unread(self) -> list[Item]:
        """What a summary has to add to `earlier`. Empty if there is no room to show one."""
        return self._conv.items[self._read_to : self._covered] if self._required.free > 2 * notes.WRAPPER_TOKENS else []

    def with_tools_cut(self) -> Recipe | None:
        """Before rung 1: shorter tool descriptions may be enough."""
        if not self._tool_characters or self._conv.total(self._tokens) > self._required.target:
            return None
        return self._recipe("mask", self.earlier, self._read_to, None, "")

    def masked(self, *, without_files: bool = False) -> Recipe | None:
        """Rung 1, which keeps every word that no model has read. `without_files` gives up file text to succeed."""
        since = sum(turn > self._read_to for turn in self._required.turns)
        without_files = without_files or (self.earlier is not None and since <= _FEW_TURNS)
        keep_from = max(turn for turn in self._required.turns if turn <= self._read_to)
        return self._fit("mask", self.earlier, self._read_to, keep_from, without_files)

    def summarised(self, summary: Summary) -> Recipe:
        """Rungs 2 and 3, given a summary of `earlier` and `unread`."""
        recipe = self._fit("summary", summary, self._covered, self._required.newest, True)
        return recipe or self._bare(summary, self._covered)

    def continued(self) -> Recipe:
        """Rung 4. The unread items stay unread, so the next summary takes them in."""
        recipe = self._fit("continuation", self.earlier, self._read_to, self._required.newest, True)
        return recipe or self._bare(self.earlier, self._read_to)

    def _fit(
        self, rung: Rung, summary: Summary | None, read_to: int, keep_from: int, without_files: bool
    ) -> Recipe | None:
        free = self._required.free - notes.WRAPPER_TOKENS
        for _ in range(3):  # the parts are counted one by one, and their sum can be a little off
            tail = Tail(self._conv, self._tokens, self._required)
            if not tail.keep_masked(keep_from, max(free, 0)):
                return None
            sections = self._sections(rung, summary, tail, free, without_files)
            if sections is None:
                return None
            text = notes.wrap(sections) if any(sections) or tail.start > self._conv.lead else ""
            recipe = self._recipe(rung, summary, read_to, tail, text)
            if (excess := recipe.apply(self._conv).total(self._tokens) - self._required.target) <= 0:
                return recipe
            if free <= 0:
                return recipe if self._required.target + excess <= self._limit else None
            free -= excess + free // 50
        return None

    def _recipe(self, rung: Rung, summary: Summary | None, read_to: int, tail: Tail | None, text: str) -> Recipe:
        """With no `tail`, every item stays as it is."""
        lead = self._conv.lead
        return Recipe(
            window=self._window,
            rung=rung,
            covers=self._covered - lead,
            start=tail.start - lead if tail else 0,
            pinned=tail.pinned() if tail else (),
            rewrites=tail.rewrites() if tail else (),
            notes=text,
            summary=summary,
            summarised=read_to - lead,
            tool_characters=self._tool_characters,
        )

    def _sections(
        self, rung: Rung, summary: Summary | None, tail: Tail, free: int, without_files: bool
    ) -> list[str] | None:
        """Spends `free` tokens on the notes and on `tail`. None if the masked items crowd out what matters more."""
        sections = list(self._past(rung, summary, start := tail.start, free))
        left = free - sum(map(self._size, sections))
        if tail.size > max(left, 0):
            return None
        if not without_files and self._files.being_edited:
            wanted = self._excerpts.within(min(int(left * _WORKING_SET), _most_file_text(left)), tail.texts())
            if left - tail.size < self._size(wanted):
                return None
        working_set = self._working_set(sections, tail, left - tail.size)
        if tail.start < start:  # the notes need not repeat what the tail now shows
            sections = list(self._past(rung, summary, tail.start, free))
        rules = self._required.rules if tail.start > self._conv.lead else ""
        return [notes.rules_section(rules), *sections, *working_set]

    def _past(self, rung: Rung, summary: Summary | None, start: int, free: int) -> Iterator[str]:
        """The sections that stand for the items before `start`."""
        conv, tokens = self._conv, self._tokens
        dropped = (at for at in range(conv.lead, start) if at not in self._required.pins)
        said = [words for at in dropped for words in user_words(conv.items, self._required.instructions, at)]
        yield (section := notes.summary_section(summary, int(free * _SUMMARY), tokens))
        free -= self._size(section)
        yield (section := notes.user_section(said, int(free * _USER), tokens))
        free -= self._size(section)
        yield (section := notes.plan_section(conv.items[conv.lead : self._covered], int(free * _PLAN), tokens))
        if rung == "continuation":
            unread = conv.items[self._read_to : start]
            share = _ASSISTANT / 2 if self._files.being_edited else _ASSISTANT
            yield notes.assistant_section(unread, int((free - self._size(section)) * share), tokens)

    def _working_set(self, sections: list[str], tail: Tail, free: int) -> list[str]:
        """The index and file text. Whole recent turns get a first share, and all that these two leave."""
        index_budget = min(free // 3, int(self._window * _INDEX), _INDEX_AT_MOST)
        free -= index_budget + notes.INDEX_TOKENS + notes.FILES_TOKENS
        if self._whole_window:
            free -= tail.restore(free)
            free -= tail.extend_masked(free)
        else:
            free -= tail.restore(max(int(free * _RECENT_TURNS), free - _most_file_text(free)))
        excerpts = self._excerpts.within(min(free, _most_file_text(free)), tail.texts())
        if restored := tail.restore(free - self._size(excerpts)):
            excerpts = self._excerpts.within(free - restored, tail.texts())
        listing = self._index.within(index_budget, [*sections, excerpts, *tail.texts()])
        later_calls = sum(len(item.calls) for item in tail.items_before(self._covered))
        return [notes.index_section(listing), notes.files_section(excerpts, later_calls)]

    def _bare(self, summary: Summary | None, read_to: int) -> Recipe:
        """Only what must stay, for when not even the notes have room."""
        conv = self._conv
        pinned = tuple(index - conv.lead for index in essential(conv))
        count = len(conv.items) - conv.lead
        recipe = Recipe(
            window=self._window,
            rung="continuation",
            covers=count,
            start=count,
            pinned=pinned,
            notes="" if conv.last_typed is not None else "Carry on.",
            summary=summary,
            summarised=read_to - conv.lead,
            tool_characters=self._tool_characters,
        )
        if (size := recipe.apply(conv).total(self._tokens)) > self._limit:
            raise CannotFit(size)
        return recipe

    def _size(self, section: str) -> int:
        return self._tokens.count(section) + bool(section)

    @cached_property
    def _excerpts(self) -> Excerpts:
        return Excerpts(self._files, self._conv.items[self._conv.lead :], self._tokens)

    @cached_property
    def _files(self) -> FileTracker:
        return FileTracker(self._conv, self._covered)

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex(self._conv.items[self._conv.lead : self._covered], self._tokens)
