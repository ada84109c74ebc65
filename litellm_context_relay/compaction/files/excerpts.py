"""Chooses the file text that the next edits are likeliest to quote: what lies round recent edits and reads."""

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from itertools import groupby

from litellm_context_relay.compaction.files.known import LineUse, Span
from litellm_context_relay.compaction.files.tracker import FileTracker
from litellm_context_relay.compaction.notes import fence
from litellm_context_relay.core.tokens import TokenCounter

_BLOCK_LINES = 5
_HALF_AGE = 4  # tool calls after which a line is half as likely to be wanted
_FADE_UP = 0.98  # for each line of distance
_FADE_DOWN = 0.995  # slower, because work on a file or a plan tends to go from top to bottom
_READ_WEIGHT = 0.5
_FOCUSED_LINES = 80  # a longer read or write says less about any one of its lines
_FENCE_TOKENS = 14


@dataclass(frozen=True, slots=True)
class _Block:
    heat: float
    path: str
    span: int
    start: int
    line: int | None
    text: str


class Excerpts:
    def __init__(self, tracker: FileTracker, tokens: TokenCounter) -> None:
        self._tokens = tokens
        blocks = [
            block
            for path, known in tracker.files.items()
            for number, span in enumerate(known.spans)
            for block in _blocks(path, number, span, tracker.now, known.at)
        ]
        spans = (span for known in tracker.files.values() for span in known.spans)
        self.being_edited = any(use.written for span in spans for use in span.uses)
        self._blocks = sorted(blocks, key=lambda block: -block.heat)

    def within(self, budget: int) -> str:
        """Fenced spans of exact text, about `budget` tokens at most."""
        chosen: dict[tuple[str, int, int], _Block] = {}
        for block in self._blocks:
            beside = sum(
                (block.path, block.span, block.start + step) in chosen for step in (-_BLOCK_LINES, _BLOCK_LINES)
            )
            cost = self._tokens.count(block.text + "\n") + (1 - beside) * (
                _FENCE_TOKENS + self._tokens.count(block.path)
            )
            if cost <= budget:
                chosen[block.path, block.span, block.start] = block
                budget -= cost
            elif budget < 100:
                break
        ordered = enumerate(chosen[key] for key in sorted(chosen))
        stretches = groupby(ordered, lambda pair: (pair[1].path, pair[1].span, pair[1].start - pair[0] * _BLOCK_LINES))
        return "\n".join(_render([block for _, block in stretch]) for _, stretch in stretches)


def _render(blocks: list[_Block]) -> str:
    first = blocks[0]
    place = "" if first.line is None else f' line="{first.line}"'
    return fence("file", "\n".join(block.text for block in blocks), f' path="{escape(first.path)}"{place}')


def _blocks(path: str, number: int, span: Span, now: int, last_used: int) -> Iterator[_Block]:
    by_use = {use: _heat(use, now, last_used) for use in set(span.uses)}
    starts = range(0, len(span.uses), _BLOCK_LINES)
    heats = [max(by_use[use] for use in span.uses[start : start + _BLOCK_LINES]) for start in starts]
    for at in range(1, len(heats)):
        heats[at] = max(heats[at], heats[at - 1] * _FADE_DOWN**_BLOCK_LINES)
    for at in reversed(range(1, len(heats))):
        heats[at - 1] = max(heats[at - 1], heats[at] * _FADE_UP**_BLOCK_LINES)
    lines = span.text.split("\n")
    for start, heat in zip(starts, heats, strict=True):
        line = None if span.line is None else span.line + start
        yield _Block(heat, path, number, start, line, "\n".join(lines[start : start + _BLOCK_LINES]))


def _heat(use: LineUse, now: int, last_used: int) -> float:
    weight = (1 if use.written else _READ_WEIGHT) * min(1.0, _FOCUSED_LINES / use.lines) ** 0.5
    age = now - (use.at + last_used) / 2  # work on a file keeps all of its text warm
    return float(weight / (1 + age / _HALF_AGE))
