"""The stretches of one file that a history shows, kept true through its edits. Text in doubt is dropped."""

from dataclasses import dataclass, field
from typing import NamedTuple

from litellm_context_relay.compaction.files.events import Edited, Seen

_MOST_RUNS = 40


class Touch(NamedTuple):
    """When a line was last read or written, and how many lines were with it."""

    at: int
    written: bool
    lines: int


@dataclass(slots=True)
class Run:
    """Text that is contiguous in the file."""

    text: str
    touches: list[Touch]
    """One for each line."""
    line: int | None
    """Where it starts, if that is known. If not, it may start and end inside a line."""

    def part(self, start: int, stop: int) -> "Run":
        text = "\n".join(self.text.split("\n")[start:stop])
        return Run(text, self.touches[start:stop], None if self.line is None else self.line + start)


def _run(text: str, at: int, written: bool, line: int | None) -> Run:
    count = text.count("\n") + 1
    return Run(text, [Touch(at, written, count)] * count, line)


@dataclass(slots=True)
class KnownFile:
    runs: list[Run] = field(default_factory=list)
    whole: bool = False
    at: int = 0

    def see(self, seen: Seen, at: int) -> None:
        new = _run(seen.text, at, seen.written, seen.line)
        if seen.whole:
            self.runs, self.whole = [new], True
            return
        others: list[Run] = []
        for run in self.runs:
            if run.line is None:
                others += _apart(run, seen.text)
            elif not _adjoin(run, new):
                others.append(run)
            elif joined := _join(run, new):
                new = joined
            else:  # the file changed behind the history's back
                self.runs, self.whole = [_run(seen.text, at, seen.written, seen.line)], False
                return
        self.runs = [*others[-_MOST_RUNS:], new]
        self.whole = self.whole and not others

    def edit(self, edit: Edited, at: int) -> None:
        holders = [run for run in self.runs if edit.old in run.text]
        if not self._explains(edit, holders):
            self.runs, self.whole, holders = [], False, []
        growth = edit.new.count("\n") - edit.old.count("\n")
        place = next((run.line for run in holders if run.line is not None and not edit.every), None)
        runs: list[Run] = []
        for run in self.runs:
            if place is not None and run.line is not None and edit.old not in run.text:
                runs.append(Run(run.text, run.touches, run.line + growth * (run.line > place)))
                continue
            alone = self.whole or (edit.old in run.text and not edit.every)
            for part in [run] if alone else _apart(run, edit.old):
                if growth and place is None and not self.whole:
                    part.line = None
                runs.append(_replace(part, edit, at))
        self.runs = runs[-_MOST_RUNS:]
        if not holders and edit.new.strip():
            self.runs.append(_run(edit.new, at, True, None))

    def _explains(self, edit: Edited, holders: list[Run]) -> bool:
        """Whether the edit can be placed in our copy, or lies outside it."""
        if not holders:  # edit tools forgive differences in spacing, and we cannot tell what they then wrote
            squeezed = "".join(edit.old.split())
            return not self.whole and not any(squeezed in "".join(run.text.split()) for run in self.runs)
        if edit.every:
            return True
        if sum(run.line is not None for run in holders) > 1 or any(run.text.count(edit.old) > 1 for run in holders):
            return False
        return edit.unique or self.whole or edit.old.count("\n") >= 2


def _adjoin(one: Run, other: Run) -> bool:
    gap = (other.line or 0) - (one.line or 0)
    return -len(other.touches) <= gap <= len(one.touches)


def _join(old: Run, new: Run) -> Run | None:
    """Two runs that touch or overlap as one, or None if they disagree."""
    gap = (new.line or 0) - (old.line or 0)
    before, after = max(0, gap), gap + len(new.touches)
    lines, fresh = old.text.split("\n"), new.text.split("\n")
    if any(ours != theirs for ours, theirs in zip(lines[before:after], fresh[max(0, -gap) :], strict=False)):
        return None
    touches = [*old.touches[:before], *new.touches, *old.touches[after:]]
    return Run("\n".join([*lines[:before], *fresh, *lines[after:]]), touches, old.line if gap >= 0 else new.line)


def _replace(run: Run, edit: Edited, at: int) -> Run:
    pieces = run.text.split(edit.old)
    removed, added = edit.old.count("\n"), edit.new.count("\n")
    touches: list[Touch] = []
    line = taken = 0
    for piece in pieces[:-1]:
        line += piece.count("\n")
        touches += run.touches[taken:line]
        touches += [Touch(at, True, added + 1)] * (added + (taken <= line))
        line += removed
        taken = line + 1
    return Run(edit.new.join(pieces), touches + run.touches[taken:], run.line)


def _apart(run: Run, text: str) -> list[Run]:
    """`run` without the lines at either end that `text` may reach into."""
    if run.text in text and run.text != text:
        return []
    start, stop = 0, len(run.touches)
    if reach := _overlap(text, run.text):
        start = run.text.count("\n", 0, reach) + 1
    if reach := _overlap(run.text, text):
        stop -= run.text.count("\n", len(run.text) - reach) + 1
    return [run.part(start, stop)] if start < stop else []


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
