"""The stretches of one file that a history shows, kept true through its edits. Text in doubt is dropped."""

from dataclasses import dataclass, field
from typing import NamedTuple

from litellm_context_relay.compaction.files.facts import Edited, TextSeen

_MOST_SPANS = 40


class LineUse(NamedTuple):
    """When a line was last read or written, and how many lines were with it."""

    at: int
    written: bool
    lines: int


@dataclass(slots=True)
class Span:
    """Text that is contiguous in the file."""

    text: str
    uses: list[LineUse]
    """One for each line."""
    line: int | None
    """Where it starts, if that is known. If not, it may start and end inside a line."""

    def part(self, start: int, stop: int) -> "Span":
        text = "\n".join(self.text.split("\n")[start:stop])
        return Span(text, self.uses[start:stop], None if self.line is None else self.line + start)


def _span(text: str, at: int, written: bool, line: int | None) -> Span:
    count = text.count("\n") + 1
    return Span(text, [LineUse(at, written, count)] * count, line)


@dataclass(slots=True)
class KnownFile:
    """What is known of one file. `whole` says that its one span is all of it, and `at` when it was last used."""

    spans: list[Span] = field(default_factory=list)
    whole: bool = False
    at: int = 0

    def see(self, seen: TextSeen, at: int) -> None:
        new = _span(seen.text, at, seen.written, seen.line)
        if seen.whole:
            self.spans, self.whole = [new], True
            return
        others: list[Span] = []
        for span in self.spans:
            if span.line is None:
                others += _apart(span, seen.text)
            elif not _adjoin(span, new):
                others.append(span)
            elif joined := _join(span, new):
                new = joined
            else:  # the file changed behind the history's back
                self.spans, self.whole = [_span(seen.text, at, seen.written, seen.line)], False
                return
        self.spans = [*others[-_MOST_SPANS:], new]
        self.whole = self.whole and not others

    def edit(self, edit: Edited, at: int) -> None:
        holders = [span for span in self.spans if edit.old in span.text]
        if not self._explains(edit, holders):
            self.spans, self.whole, holders = [], False, []
        growth = edit.new.count("\n") - edit.old.count("\n")
        place = next((span.line for span in holders if span.line is not None and not edit.every), None)
        spans: list[Span] = []
        for span in self.spans:
            if place is not None and span.line is not None and edit.old not in span.text:
                spans.append(Span(span.text, span.uses, span.line + growth * (span.line > place)))
                continue
            alone = self.whole or (edit.old in span.text and not edit.every)
            for part in [span] if alone else _apart(span, edit.old):
                if growth and place is None and not self.whole:
                    part.line = None
                spans.append(_replace(part, edit, at))
        self.spans = spans[-_MOST_SPANS:]
        if not holders and edit.new.strip():
            self.spans.append(_span(edit.new, at, True, None))

    def _explains(self, edit: Edited, holders: list[Span]) -> bool:
        """Whether the edit can be placed in our copy, or lies outside it."""
        if not holders:  # edit tools forgive differences in spacing, and we cannot tell what they then wrote
            squeezed = "".join(edit.old.split())
            return not self.whole and not any(squeezed in "".join(span.text.split()) for span in self.spans)
        if edit.every:
            return True
        if sum(span.line is not None for span in holders) > 1 or any(span.text.count(edit.old) > 1 for span in holders):
            return False
        return edit.unique or self.whole or edit.old.count("\n") >= 2


def _adjoin(one: Span, other: Span) -> bool:
    gap = (other.line or 0) - (one.line or 0)
    return -len(other.uses) <= gap <= len(one.uses)


def _join(old: Span, new: Span) -> Span | None:
    """Two spans that use or overlap as one, or None if they disagree."""
    gap = (new.line or 0) - (old.line or 0)
    before, after = max(0, gap), gap + len(new.uses)
    lines, fresh = old.text.split("\n"), new.text.split("\n")
    if any(ours != theirs for ours, theirs in zip(lines[before:after], fresh[max(0, -gap) :], strict=False)):
        return None
    uses = [*old.uses[:before], *new.uses, *old.uses[after:]]
    return Span("\n".join([*lines[:before], *fresh, *lines[after:]]), uses, old.line if gap >= 0 else new.line)


def _replace(span: Span, edit: Edited, at: int) -> Span:
    pieces = span.text.split(edit.old)
    removed, added = edit.old.count("\n"), edit.new.count("\n")
    uses: list[LineUse] = []
    line = taken = 0
    for piece in pieces[:-1]:
        line += piece.count("\n")
        uses += span.uses[taken:line]
        uses += [LineUse(at, True, added + 1)] * (added + (taken <= line))
        line += removed
        taken = line + 1
    return Span(edit.new.join(pieces), uses + span.uses[taken:], span.line)


def _apart(span: Span, text: str) -> list[Span]:
    """`span` without the lines at either end that `text` may reach into."""
    if span.text in text and span.text != text:
        return []
    start, stop = 0, len(span.uses)
    if reach := _overlap(text, span.text):
        start = span.text.count("\n", 0, reach) + 1
    if reach := _overlap(span.text, text):
        stop -= span.text.count("\n", len(span.text) - reach) + 1
    return [span.part(start, stop)] if start < stop else []


def _overlap(first: str, second: str) -> int:
    """The length of the longest end of `first` that begins `second`. On repetitive text it may err upwards."""
    at = max(0, len(first) - len(second))
    for _ in range(50):
        at = first.find(second[:8], at)
        if at < 0:
            return next((size for size in range(7, 0, -1) if first.endswith(second[:size])), 0)
        if second.startswith(first[at:]):
            break
        at += 1
    return len(first) - at
