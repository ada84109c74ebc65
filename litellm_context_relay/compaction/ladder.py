"""The rungs. They differ only in what stands for the dropped items, and share one way of spending the window."""

from functools import cached_property
from itertools import pairwise

from litellm_context_relay.compaction import marks, notes
from litellm_context_relay.compaction.names import NameIndex
from litellm_context_relay.compaction.recipe import Recipe, Rung
from litellm_context_relay.compaction.refs import ref_of
from litellm_context_relay.compaction.required import description_length, required_size
from litellm_context_relay.compaction.selection import Selection
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.sessions.covered import Covered
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.summary.transcript import user_words
from litellm_context_relay.wire import Conversation, Item, typed_text
from litellm_context_relay.wire.tools import with_short_descriptions

_FILL = 0.745
"""The share of the window that a result and its passages take. The rest is room to grow, for the prompt cache."""
_SEAM_TOKENS = 24  # a bound on what joining the notes to the history adds
_RULES_TAG_TOKENS = 120  # the notes' wrapper, and the tag round the rules

# The most that each part may take of the room that is left when its turn comes.
_SUMMARY = 0.4
_USER = 0.8
"""Less the room for passages, down to a half."""
_PLAN = 0.15
_ASSISTANT = 0.3
_INDEX = 0.07
"""Of the window. The index lists only the likeliest names, since recall finds the others."""
_INDEX_AT_MOST = 2000

_PASSAGES = 0.65
"""The most that is left free for recall's passages, of the room beside what must stay."""
_RESERVE = 0.75
"""The history may grow until the passages have only this share of their room, and is then compacted again."""
_LEAST_BESIDE_MARKS = 0.5
"""Masking is enough only if it leaves the passages this share of their room."""
_FEW_CALLS = 10


class Ladder:
    """The ways to fit one request. Raises CannotFit. Methods take time in line with the history, so use a thread.

    `earlier` is a summary of the first `summarised` items past the leading ones, which is carried on.
    `passages` is the room that recall would like for its passages. `whole_window` leaves no room to grow.
    """

    def __init__(
        self,
        conv: Conversation,
        tokens: TokenCounter,
        *,
        window: int,
        limit: int,
        earlier: Summary | None = None,
        summarised: int = 0,
        passages: int = 0,
        whole_window: bool = False,
    ) -> None:
        self._tool_characters = description_length(conv, tokens, window, limit)
        if self._tool_characters:
            conv = with_short_descriptions(conv, self._tool_characters)
        if (least := required_size(conv, tokens)) > limit:
            raise CannotFit(least)
        self._conv, self._tokens, self._window, self._limit = conv, tokens, window, limit
        self._whole_window, self.earlier, self._read_to = whole_window, earlier, conv.lead + summarised
        self._required, self._rules = Selection(conv, tokens), ""
        self._target, self._free = self._keep_required(least + _SEAM_TOKENS)
        self._passages = min(passages, int(self._free * _PASSAGES))
        # The newest turn stays out of the hash where it can, because clients amend it.
        self._covered = max(self._required.start, self._read_to)
        if self._covered == conv.lead:
            self._covered = len(conv.items)

    @property
    def unread(self) -> list[Item]:
        """What a summary has to add to `earlier`. Empty if there is no room to show one."""
        return self._conv.items[self._read_to : self._covered] if self._free > 2 * notes.WRAPPER_TOKENS else []

    def with_tools_cut(self) -> Recipe | None:
        """Before rung 1: shorter tool descriptions may be enough."""
        if not self._tool_characters or self._conv.total(self._tokens) > self._target:
            return None
        everything = self._required.copy()
        everything.start, everything.kept = self._conv.lead, {}
        return self._recipe("mask", self.earlier, self._read_to, everything, "")

    @property
    def is_summary_due(self) -> bool:
        """Whether there is a summary with so many calls to catch up on that their marks would crowd out passages."""
        return self.earlier is not None and sum(len(item.calls) for item in self.unread) > _FEW_CALLS

    def masked(self) -> Recipe | None:
        """Rung 1, which keeps every word that no model has read. Where calls are too large, turns stay as text."""
        with_calls = self._fit("mask", self.earlier, self._read_to, keeps_calls=True)
        return with_calls or self._fit("mask", self.earlier, self._read_to)

    def summarised(self, summary: Summary) -> Recipe:
        """Rungs 2 and 3, given a summary of `earlier` and `unread`."""
        return self._fit("summary", summary, self._covered) or self._bare(summary, self._covered)

    def continued(self) -> Recipe:
        """Rung 4. The unread items stay unread, so the next summary takes them in."""
        return self._fit("continuation", self.earlier, self._read_to) or self._bare(self.earlier, self._read_to)

    def _keep_required(self, least: int) -> tuple[int, int]:
        """Selects what every rung keeps. Returns the size to aim for, and the tokens that are left for the rest."""
        conv, required, window, limit = self._conv, self._required, self._window, self._limit
        around, turn = least - required.size, required.turns[-1]
        newest = conv.size(self._tokens, turn) - sum(form.size for at, form in required.kept.items() if at >= turn)
        around += self._keep_setup(limit - least - min(newest, window // 40))
        least = around + required.size
        # Where what must stay leaves too little of the usual share, room to grow gives way.
        needed = least + min(newest, window // 5) + window // 10
        usual = limit if self._whole_window else min(int(window * _FILL), limit - window // 20)
        target = min(limit, max(usual, least, min(needed, least + (limit - least) * 3 // 4)))

        def free() -> int:
            return max(0, target - around - required.size)

        required.keep_newest_turn(self._share_of_newest(free() - notes.WRAPPER_TOKENS, turn), limit - least)
        required.keep_needed_turns(free() // 3)
        required.keep_last_answer(self._share_of_newest(free() - notes.WRAPPER_TOKENS, turn))
        required.keep_system_items(range(conv.lead, turn), free() // 2)
        return max(target, around + required.size), free()

    def _keep_setup(self, budget: int) -> int:
        """Keeps what Claude Code sends with the first message: the project's rules, and a system item after them.

        Rules are clipped only where the request would otherwise be refused. Returns the tokens that they take.
        """
        conv, required, tokens = self._conv, self._required, self._tokens
        first, turn = conv.lead, required.turns[-1]
        if first < turn and first not in required.kept and (item := conv.items[first]).role == "user":
            rules = item.text[: item.text.rfind(typed_text(item))].strip()
            fits = tokens.count(rules) + _RULES_TAG_TOKENS <= budget
            self._rules = rules if fits else tokens.clip(rules, budget // 2 - _RULES_TAG_TOKENS)
        taken = tokens.count(self._rules) + _RULES_TAG_TOKENS * bool(self._rules)
        required.keep_system_items(range(first + 1, min(first + 2, turn)), budget - taken)
        return taken

    def _share_of_newest(self, free: int, turn: int) -> int:
        """Past a fifth of the window, one turn leaves room for the notes and the passages."""
        older = min(self._conv.size(self._tokens, self._conv.lead, turn), free * 2 // 5)
        return max(0, free - older, min(self._window // 5, free * 4 // 5))

    def _fit(self, rung: Rung, summary: Summary | None, read_to: int, *, keeps_calls: bool = False) -> Recipe | None:
        free = self._free - notes.WRAPPER_TOKENS
        for _ in range(3):  # the parts are counted one by one, and their sum can be a little off
            chosen = self._required.copy()
            if keeps_calls:
                chosen.extend_masked(read_to, max(free, 0) + self._tokens.count(self._rules))
            if keeps_calls and chosen.start > read_to:
                return None
            sections, left = self._past(rung, summary, read_to, chosen, free)
            if rung == "mask" and left < self._passages * _LEAST_BESIDE_MARKS:
                return None
            index_budget = min(left // 3, int(self._window * _INDEX), _INDEX_AT_MOST)
            passages = min(self._passages, left - index_budget)
            start, most = chosen.start, chosen.size + left - index_budget - notes.INDEX_TOKENS - passages
            chosen.extend_whole(max(most - chosen.size, 0))
            if self._whole_window:
                chosen.extend_masked(self._conv.lead, most - chosen.size)
            if chosen.start < start:  # the notes need not repeat what is now shown
                sections = self._past(rung, summary, read_to, chosen, free + chosen.size - self._required.size)[0]
            recipe = self._recipe(rung, summary, read_to, chosen, self._notes(chosen, sections, index_budget))
            size = recipe.apply(self._conv).total(self._tokens)
            if size <= self._target or (free <= 0 and size <= self._limit):
                return recipe.model_copy(update={"reserve": int(max(0, min(passages, self._target - size)) * _RESERVE)})
            free -= size - self._target + abs(free) // 50
        return None

    def _past(
        self, rung: Rung, summary: Summary | None, read_to: int, chosen: Selection, free: int
    ) -> tuple[list[str], int]:
        """The sections that stand for the dropped items, and what they and `chosen` leave of `free`."""
        conv, tokens, sections = self._conv, self._tokens, list[str]()
        dropped = [at for at in range(conv.lead, chosen.start) if at not in chosen.kept]
        said = [words for at in dropped for words in user_words(conv.items, chosen.instructions, at)]
        turns = (range(*bounds) for bounds in pairwise([*chosen.turns, len(conv.items)]) if bounds[1] > read_to)
        unread = [
            text for turn in turns if turn.start not in chosen.kept and (text := marks.as_text(conv, turn, tokens))
        ]
        taken = chosen.size - self._required.size - tokens.count(self._rules) * (chosen.start == conv.lead)

        def left() -> int:
            return free - sum(tokens.count(section) + 1 for section in sections if section)

        sections.append(notes.summary_section(summary, int(free * _SUMMARY), tokens))
        for_user = max(left() // 2, int(left() * _USER) - self._passages)
        sections.append(notes.user_section(said, for_user, tokens))
        sections.append(notes.plan_section(conv.items[conv.lead : self._covered], int(left() * _PLAN), tokens))
        sections.append(notes.attachments_section({ref_of(conv, at): conv.items[at] for at in dropped}))
        budget = notes.size_of_all(unread, tokens) if rung == "mask" else int(left() * _ASSISTANT)
        sections.append(notes.assistant_section(unread, budget, tokens))
        return sections, left() - taken

    def _notes(self, chosen: Selection, sections: list[str], index_budget: int) -> str:
        conv = self._conv
        whole = (text for at, form in chosen.kept.items() if not form.rewrite for text in conv.texts(at, at + 1))
        rules = self._rules if chosen.start > conv.lead else ""
        sections = [notes.section("project_rules", rules, "sent with the first message"), *sections]
        listing = self._index.within(index_budget, [*sections, *whole])
        sections.append(notes.section("index", listing, "files used, newest first, then other names seen"))
        return notes.wrap(sections) if any(sections) or chosen.start > conv.lead else ""

    def _recipe(self, rung: Rung, summary: Summary | None, read_to: int, chosen: Selection, text: str) -> Recipe:
        lead = self._conv.lead
        return Recipe(
            window=self._window,
            rung=rung,
            covers=self._covered - lead,
            start=chosen.start - lead,
            pinned=tuple(at - lead for at in chosen.pinned()),
            rewrites=tuple(form.rewrite for form in chosen.kept.values() if form.rewrite),
            notes=text,
            summary=summary,
            summarised=read_to - lead,
            tool_characters=self._tool_characters,
            messages=Covered.of(self._conv, stop=self._covered) if summary else None,
        )

    def _bare(self, summary: Summary | None, read_to: int) -> Recipe:
        """Only what must stay, for when not even the notes have room."""
        conv, self._covered = self._conv, len(self._conv.items)
        text = "" if conv.last_typed is not None else "Carry on."
        recipe = self._recipe("continuation", summary, read_to, Selection(conv, self._tokens), text)
        if (size := recipe.apply(conv).total(self._tokens)) > self._limit:
            raise CannotFit(size)
        return recipe

    @cached_property
    def _index(self) -> NameIndex:
        return NameIndex(self._conv.items[self._conv.lead : self._covered], self._tokens)
