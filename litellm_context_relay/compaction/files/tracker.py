"""The file text that a history shows, with its later edits applied.

One rule covers every client: what a call prints is a passage of the files that the call names. So no read tool or
command has to be known, and an edit finds its place by the text that it quotes.
"""

import posixpath
import re
from collections import defaultdict
from dataclasses import dataclass

from litellm_context_relay.compaction.files.commands import may_change
from litellm_context_relay.compaction.files.edits import Edit, Write, changes_in, outcome_of
from litellm_context_relay.compaction.refs import ref_of
from litellm_context_relay.core.records import Json
from litellm_context_relay.summary.arguments import arguments_of, commands_of, path_of, paths_of, strings_of
from litellm_context_relay.wire import Conversation, ToolCall, ToolResult

MOST_CHARACTERS = 1_000_000
"""Only this much of the newest tool traffic is followed, and edits may add as much again."""
GAP = "\0"
"""Stands in a passage for text that is no longer known."""

_MOST_SEARCHED = 200 * MOST_CHARACTERS  # by all edits together; a passage that would take more is dropped
_LONGEST = 200_000  # characters of one passage; searching more at once would hold up the event loop
_MOST_PASSAGES = 60  # of the files that share a name
_MOST_PATHS = 20  # of one call
_LEAST_LINES = 3  # a shorter output is a message, not a listing
_DISTINCT = 12  # characters; a shorter line, such as a closing brace, may be anywhere in a file
_EVERY_FILE = "/"
_CHANGES_FILES = re.compile(r"write|edit|replace|insert|patch|create|delete|move|rename", re.I)
# "  12\ttext" or "  12→text" (Claude Code, nl), "00012| text" or "12: text" (opencode), "L12: text" (Codex), grep -n.
_NUMBER = re.compile(r"(?:<\w{1,20}>)? {0,8}L?(\d{1,8})(?:\t|→|\| ?|: ?|-|$)")


@dataclass(slots=True, eq=False)
class Passage:
    """What one call printed or wrote. Its text is emptied once it is known to be out of date."""

    text: str
    paths: list[str]
    """The files that the call named."""
    source: str
    """The path or the command, as a label."""
    ref: str
    at: int
    """The number of tool results up to this one."""
    changed_by: str = ""
    """A later command that may have changed the file. Most lines outlast a formatter or a `sed`, so the text stays."""


class FileTracker:
    """Follows the calls in `conv.items[:stop]`. `now` is the number of their results."""

    def __init__(self, conv: Conversation, stop: int) -> None:
        self.now = 0
        self.being_edited = False
        self._all: list[Passage] = []
        self._by_name: defaultdict[str, list[Passage]] = defaultdict(list)
        self._undoubted: defaultdict[str, list[Passage]] = defaultdict(list)  # by each part of their paths
        self._by_call: dict[str, Passage] = {}
        self._growth_left, self._search_left = MOST_CHARACTERS, _MOST_SEARCHED
        for call, result, ref in _newest_calls(conv, stop):
            self.now += 1
            self._follow(call, result, ref)

    @property
    def passages(self) -> list[Passage]:
        """The oldest first."""
        return [passage for passage in self._all if passage.text]

    def _follow(self, call: ToolCall, result: ToolResult, ref: str) -> None:
        arguments = arguments_of(call)
        if changes := changes_in(arguments):
            if (outcome := outcome_of(result, changes[0].path)) != "refused":
                self.being_edited = True
                for change in changes:
                    self._change(change, ref, made=outcome == "made")
        elif _CHANGES_FILES.search(call.name):
            for name in {posixpath.basename(text) for text in strings_of(arguments)}:
                for passage in self._by_name.pop(name, ()):
                    passage.text = ""
        else:
            for command in commands_of(arguments):
                self._doubt(command)
            if not result.failed:
                self._read(call, arguments, result.text, ref)

    def _read(self, call: ToolCall, arguments: Json, output: str, ref: str) -> None:
        if output.count("\n") + 1 < _LEAST_LINES or not (paths := paths_of(arguments)):
            return
        source = path_of(arguments) or "; ".join(commands_of(arguments))
        passage = Passage(unnumbered(_bounded(output)), paths[:_MOST_PATHS], source, ref, self.now)
        if earlier := self._by_call.get(call.name + call.arguments):  # the same call again, with a newer answer
            earlier.text = ""
        self._by_call[call.name + call.arguments] = passage
        self._add(passage)

    def _add(self, passage: Passage) -> None:
        self._all.append(passage)
        for name in {posixpath.basename(path) for path in passage.paths}:
            namesakes = self._by_name[name] = [*(each for each in self._by_name[name] if each.text), passage]
            if len(namesakes) > _MOST_PASSAGES:
                namesakes[0].text = ""
        for part in {_EVERY_FILE, *(part for path in passage.paths for part in path.split("/"))}:
            self._undoubted[part].append(passage)

    def _doubt(self, command: str) -> None:
        names = may_change(command)
        for name in {_EVERY_FILE} if names is None else names:
            for passage in self._undoubted.pop(name, ()):
                passage.changed_by = passage.changed_by or command

    def _change(self, change: Edit | Write, ref: str, *, made: bool) -> None:
        placed = False
        for passage in self._by_name[posixpath.basename(change.path)]:
            self._search_left -= len(passage.text) + 100 * len(passage.paths)
            if self._search_left < 0:
                passage.text = ""
            elif not passage.text or not any(_same_file(change.path, path) for path in passage.paths):
                continue
            elif isinstance(change, Write) or not change.old.strip():
                passage.text = ""
            else:
                placed |= self._edit(passage, change, made)
        text = change.text if isinstance(change, Write) else change.new
        if made and not placed and text.strip():
            self._add(Passage(_bounded(text), [change.path], change.path, ref, self.now))

    def _edit(self, passage: Passage, edit: Edit, made: bool) -> bool:
        """Applies the edit and returns True, or takes out the lines that it may have changed."""
        count = passage.text.count(edit.old)
        growth = max(0, count * (len(edit.new) - len(edit.old)))
        affordable = growth <= min(self._growth_left, _LONGEST - len(passage.text))
        if made and affordable and (count == 1 or (count and edit.every)):
            self._growth_left -= growth
            passage.text = passage.text.replace(edit.old, edit.new)
            return True
        if count:
            passage.text = passage.text.replace(edit.old, GAP)
        else:  # the passage may end inside the quote, or the tool forgave a difference in spacing
            quoted = {stripped for line in edit.old.split("\n") if len(stripped := line.strip()) >= _DISTINCT}
            changed = quoted - {line.strip() for line in edit.new.split("\n")}
            passage.text = "\n".join(GAP if line.strip() in changed else line for line in passage.text.split("\n"))
        return False


def unnumbered(text: str) -> str:
    """A listing without its line numbers. A number counts as one where a neighbouring line continues it."""
    lines = text.split("\n")
    marks = [_NUMBER.match(line) for line in lines]
    numbers = [-2, *(int(mark[1]) if mark else -2 for mark in marks), -2]
    return "\n".join(
        line[mark.end() :] if mark and int(mark[1]) in (before + 1, after - 1) else line
        for line, mark, before, after in zip(lines, marks, numbers, numbers[2:], strict=False)
    )


def _bounded(text: str) -> str:
    return text if len(text) <= _LONGEST // 2 else text[: _LONGEST // 2] + GAP


def _same_file(one: str, other: str) -> bool:
    """A history does not state the working folder, so one path may be the end of the other."""
    one, other = ("/" + posixpath.normpath(path).lstrip("~./") for path in (one, other))
    return one.endswith(other) or other.endswith(one)


def _newest_calls(conv: Conversation, stop: int) -> list[tuple[ToolCall, ToolResult, str]]:
    """The last calls that fit in MOST_CHARACTERS, oldest first, each with its result and that result's ref."""
    calls: dict[str, ToolCall] = {}
    answered = []
    for index, item in enumerate(conv.items[:stop]):
        calls.update((call.id, call) for call in item.calls)
        answered += [
            (calls[result.call_id], result, ref_of(conv, index, number))
            for number, result in enumerate(item.results)
            if result.call_id in calls
        ]
    start, left = len(answered), MOST_CHARACTERS
    for call, result, _ in reversed(answered):
        if (left := left - len(call.arguments) - min(len(result.text), _LONGEST // 2)) < 0:
            break
        start -= 1
    return answered[start:]
