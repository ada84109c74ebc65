"""Turns the best matches into passages of exact text that together fit a budget."""

import html
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from litellm_context_relay.compaction.notes import fence
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.recall.search import Match
from litellm_context_relay.recall.sources import Source

_SHARE = 0.65
"""The most that one passage takes of the room that is left."""
_LEAST_TOKENS = 120
_WORTH_SHOWING = 0.5
"""A match that scores less than this share of the best one is left out."""
_MOSTLY = 0.9
"""A passage repeats others if they show this share of its lines."""
_MAX_TRIES = 40
_CHARACTERS_A_TOKEN = 5
_LINE = 160
"""How far a passage's edge moves to reach the end of a line."""
_LINE_NUMBER = re.compile(r"^\s*\d+(?:→|\t|[:|])", re.M)


@dataclass(frozen=True, slots=True)
class Passage:
    """A stretch of a source that is shown to the model."""

    source: Source
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source.text[self.start : self.end]

    def holds(self, match: Match) -> bool:
        return match.source is self.source and self.start <= match.at < self.end

    def render(self) -> str:
        source, whole = self.source, self.source.text
        attributes = f' ref="{source.ref}" from="{html.escape(source.origin)}"'
        if self.start > 0 or whole[self.end : self.end + _LINE].strip():
            first, last, lines = (whole.count("\n", 0, stop) + 1 for stop in (self.start, self.end, len(whole) - 1))
            attributes += f' part="lines {first}-{last} of {lines}"'
        return fence("passage", self.text, attributes)


def choose(matches: Sequence[Match], budget: int, tokens: TokenCounter) -> list[Passage]:
    """The best first. A passage is passed over if better or newer ones show nearly all of its lines."""
    chosen: list[Passage] = []
    shown: set[str] = set()
    for match in _untried(matches, chosen):
        if chosen and (budget < _LEAST_TOKENS or match.score < matches[0].score * _WORTH_SHOWING):
            break
        room = min(budget, max(int(budget * _SHARE), 2 * _LEAST_TOKENS))
        if (passage := _around(match, _free_stretch(match, chosen), room, tokens)) is None:
            continue
        lines = _lines(passage.text)
        if _lines(_line_at(match)) <= shown and len(lines & shown) >= _MOSTLY * len(lines):
            continue
        chosen.append(passage)
        shown |= lines
        budget -= tokens.count(passage.render()) + 1
    return chosen


def _untried(matches: Sequence[Match], chosen: list[Passage]) -> Iterator[Match]:
    """Skips matches that a passage holds by now, and those right beside one that has been tried."""
    tried: set[tuple[Source, int]] = set()
    for match in matches:
        if len(tried) == _MAX_TRIES:
            return
        if (match.source, match.start) not in tried and not any(passage.holds(match) for passage in chosen):
            tried.add((match.source, match.start))
            yield match


def _free_stretch(match: Match, chosen: list[Passage]) -> Passage:
    """The part of the match's source around it that no passage shows yet."""
    others = [passage for passage in chosen if passage.source is match.source]
    start = max((passage.end for passage in others if passage.end <= match.at), default=0)
    end = min((passage.start for passage in others if passage.start > match.at), default=len(match.source.text))
    return Passage(match.source, start, end)


def _around(match: Match, stretch: Passage, room: int, tokens: TokenCounter) -> Passage | None:
    """As much of `stretch` as fits `room`, with the match in the middle."""
    length = room * _CHARACTERS_A_TOKEN
    while length > 0:
        middle = (match.start + match.end) // 2 if match.end - match.start < length else match.at
        start = max(stretch.start, min(middle - length // 2, stretch.end - length))
        passage = _on_lines(Passage(match.source, start, min(start + length, stretch.end)), match.at)
        if (size := tokens.count(passage.render())) <= room:
            return passage
        length = min(length, stretch.end - stretch.start) * room * 19 // (size * 20)
    return None


def opening(source: Source, start: int, room: int, tokens: TokenCounter) -> Passage | None:
    """As much of `source` from `start` on as fits `room`."""
    length = room * 2 * _CHARACTERS_A_TOKEN
    while length > 0:
        passage = _on_lines(Passage(source, start, min(start + length, len(source.text))), start)
        if (size := tokens.count(passage.render())) <= room:
            return passage
        length = min(length, len(source.text) - start) * room * 19 // (size * 20)
    return None


def _on_lines(passage: Passage, keep: int) -> Passage:
    """Moves the edges inwards to whole lines, or in a very long line to whole words, but never past `keep`."""
    text, start, end = passage.source.text, passage.start, passage.end
    if start > 0 and text[start - 1] != "\n":
        found = (text.find(border, start, min(start + _LINE, keep)) for border in "\n ")
        start = next((at + 1 for at in found if at >= 0), start)
    if end < len(text):
        found = (text.rfind(border, max(end - _LINE, keep + 1), end + 1) for border in "\n ")
        end = next((at for at in found if at >= 0), end)
    return Passage(passage.source, start, end)


def _line_at(match: Match) -> str:
    return _on_lines(Passage(match.source, max(match.start - _LINE, 0), match.end + _LINE), match.start).text


def _lines(text: str) -> set[str]:
    """Without their numbers, which shift between two readings of a file."""
    return {line.strip() for line in _LINE_NUMBER.sub("", text).split("\n")}
