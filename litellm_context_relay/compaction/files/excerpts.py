"""Chooses the file text to keep in view: the newest, and that which uses the names being talked about."""

import posixpath
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import groupby, pairwise

from litellm_context_relay.compaction.files.edits import changes_in
from litellm_context_relay.compaction.files.tracker import GAP, FileTracker, Passage, unnumbered
from litellm_context_relay.compaction.names import is_name, recency, words_in
from litellm_context_relay.compaction.notes import fence
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.arguments import arguments_of, texts_of
from litellm_context_relay.summary.transcript import shorten
from litellm_context_relay.wire import Item, typed_text

_BLOCK_LINES = 5
_NAME_WEIGHT = 0.1
"""What a name that was just mentioned adds to the only block that uses it. The newest text has a score of 1."""
_FADE = 0.9
"""The share of that which passes on to the next block, since an edit quotes the lines round a name too."""
_LASTING = 0.25
"""The least weight of a name that the user typed, however long ago."""
_MENTIONING_ITEMS = 300
_LABEL_CHARACTERS = 200
_FENCE_TOKENS = 10
_SKIPPED = "[…]"

_Lines = tuple[str, ...]


@dataclass(slots=True)
class _Block:
    """A few lines of a passage. `follows` says that they come right after those of the block before."""

    passage: Passage
    text: str
    follows: bool
    around: list[_Lines]
    """Each three lines in a row that reach into it. A text that holds them all repeats the block."""
    score: float = 0

    def is_in(self, triples: set[_Lines]) -> bool:
        return bool(self.around) and triples.issuperset(self.around)


class Excerpts:
    """The text of a tracker's passages, ranked by age and by the names that the last of `items` mention."""

    def __init__(self, tracker: FileTracker, items: Sequence[Item], tokens: TokenCounter) -> None:
        self._tokens = tokens
        self._blocks = _distinct_blocks(tracker.passages)
        _score_by_names(self._blocks, _mentions(items))
        for block in self._blocks:
            block.score += recency(tracker.now - block.passage.at)
        self._best_first = sorted(range(len(self._blocks)), key=lambda at: -self._blocks[at].score)

    def within(self, budget: int, in_view: Iterable[str]) -> str:
        """The best blocks that the texts `in_view` lack, in about `budget` tokens at most, fenced by passage."""
        shown = {lines for text in in_view for lines in _triples(unnumbered(text).split("\n"))}
        chosen: set[int] = set()
        labelled: set[Passage] = set()
        for at in self._best_first:
            block = self._blocks[at]
            if block.is_in(shown):
                continue
            cost = self._tokens.count(block.text + "\n")
            if block.passage not in labelled:
                cost += _FENCE_TOKENS + self._tokens.count(_attributes(block.passage))
            elif not block.follows or chosen.isdisjoint((at - 1, at + 1)):
                cost += self._tokens.count(_SKIPPED + "\n")
            if cost <= budget:
                chosen.add(at)
                labelled.add(block.passage)
                budget -= cost
            elif budget < 100:
                break
        by_passage = groupby(sorted(chosen), lambda at: self._blocks[at].passage)
        return "\n".join(self._render(passage, list(positions)) for passage, positions in by_passage)

    def _render(self, passage: Passage, positions: list[int]) -> str:
        lines = [self._blocks[positions[0]].text]
        for before, at in pairwise(positions):
            if at > before + 1 or not self._blocks[at].follows:
                lines.append(_SKIPPED)
            lines.append(self._blocks[at].text)
        return fence("excerpt", "\n".join(lines), _attributes(passage))


def _attributes(passage: Passage) -> str:
    def quoted(text: str, characters: int) -> str:
        return '"' + escape(shorten(text, characters).replace("\n", "; ").replace('"', "'"), quote=False) + '"'

    doubt = f" may_have_changed_since_by={quoted(passage.changed_by, _LABEL_CHARACTERS // 2)}"
    return f' ref="{passage.ref}" of={quoted(passage.source, _LABEL_CHARACTERS)}{doubt if passage.changed_by else ""}'


def _distinct_blocks(passages: list[Passage]) -> list[_Block]:
    """The blocks of all passages, in order, but for those that a newer passage of the same file repeats."""
    newer: defaultdict[str, set[_Lines]] = defaultdict(set)
    found: list[list[_Block]] = []
    for passage in reversed(passages):
        known = [newer[name] for name in {posixpath.basename(path) for path in passage.paths}]
        found.append(list(_blocks(passage, known)))
        for lines_of_file in known:
            lines_of_file.update(_triples(passage.text.split("\n")))
    return [block for blocks in reversed(found) for block in blocks]


def _blocks(passage: Passage, known: list[set[_Lines]]) -> Iterator[_Block]:
    for is_gap, group in groupby(passage.text.split("\n"), lambda line: GAP in line):
        lines, follows = [] if is_gap else list(group), False
        for start in range(0, len(lines), _BLOCK_LINES):
            around = _triples(lines[max(0, start - 2) : start + _BLOCK_LINES + 2])
            block = _Block(passage, "\n".join(lines[start : start + _BLOCK_LINES]), follows, around)
            if follows := not any(map(block.is_in, known)):
                yield block


def _triples(lines: list[str]) -> list[_Lines]:
    return list(zip(lines, lines[1:], lines[2:], strict=False))


def _mentions(items: Sequence[Item]) -> dict[str, float]:
    """How much each name is being talked about or searched for. Edits do not count: they name work that is done."""
    weights: defaultdict[str, float] = defaultdict(float)
    age = 0
    for item in reversed(items[-_MENTIONING_ITEMS:]):
        age += len(item.results)
        calls = ["\n".join(texts_of(each)) for each in map(arguments_of, item.calls) if not changes_in(each)]
        weight = max(recency(age) ** 2, _LASTING if item.role == "user" else 0)
        for text in (item.text if item.role == "assistant" else typed_text(item), *calls):
            names = list(filter(is_name, words_in(text)))
            for name in names:  # a text that lists many names says less about each
                weights[name] += weight / max(1, len(names) / 3) ** 0.5
    return weights


def _score_by_names(blocks: list[_Block], mentions: Mapping[str, float]) -> None:
    """A name counts for less the more blocks use it."""
    names = [[word for word in words_in(block.text) if word in mentions] for block in blocks]
    uses = Counter(name for found in names for name in found)
    for block, found in zip(blocks, names, strict=True):
        block.score = _NAME_WEIGHT * sum(mentions[name] / uses[name] ** 0.5 for name in found)
    neighbours = [(before, after) for before, after in pairwise(blocks) if after.follows]
    for before, after in neighbours:
        after.score = max(after.score, before.score * _FADE)
    for before, after in reversed(neighbours):
        before.score = max(before.score, after.score * _FADE)
