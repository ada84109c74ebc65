"""A request's history as the separate texts that can be searched, each with where it came from."""

import json
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from litellm_context_relay.compaction.refs import ref_of
from litellm_context_relay.core.text import sendable
from litellm_context_relay.recall.words import LINE_NUMBER
from litellm_context_relay.summary.arguments import arguments_of, describe_call, paths_of, strings_of, texts_of
from litellm_context_relay.wire import Conversation, ToolCall

_SHORT = 200
"""A call's one-line arguments up to this length are taken together."""
_CALL_DISTANCE = 200
"""How many items back a result's call is looked for."""


class Source(NamedTuple):
    """One text of an item: a message, an attached document, a tool's result, or one argument of a call."""

    text: str
    origin: str
    """In words, for the model."""
    result: int | None = None
    """Which of the item's tool results it is, if any."""
    is_message: bool = False
    is_file: bool = False
    """It is probably a file's text: what a call that names a file has printed or written."""
    is_listing: bool = False
    """It is a file's text with line numbers."""


class Passage(NamedTuple):
    """A stretch of one of an item's sources. `item` counts from the end of the leading items, as a ref does."""

    item: int
    source: int
    start: int
    end: int


class Archive:
    """The sources of one conversation. Each item is read when it is first needed."""

    def __init__(self, conv: Conversation) -> None:
        self.conv = conv
        self._sources: dict[int, list[Source]] = {}

    def of_item(self, item: int) -> list[Source]:
        if item not in self._sources:
            self._sources[item] = [each for each in self._read(self.conv.lead + item) if each.text.strip()]
        return self._sources[item]

    def text(self, passage: Passage, *, numbered: bool = True) -> str:
        """Unless `numbered`, a listing loses its line numbers, which take about a quarter of its tokens."""
        source = self.of_item(passage.item)[passage.source]
        text = source.text[passage.start : passage.end]
        return LINE_NUMBER.sub("", text) if source.is_listing and not numbered else text

    def label(self, passage: Passage, *, numbered: bool = True) -> str:
        source = self.of_item(passage.item)[passage.source]
        note = ", without line numbers" * (source.is_listing and not numbered)
        return f"{ref_of(self.conv, self.conv.lead + passage.item, source.result)} {source.origin}{note}"

    def _read(self, index: int) -> Iterator[Source]:
        item = self.conv.items[index]
        for number, result in enumerate(item.results):
            # Some servers reuse ids, so a result belongs to the newest such call.
            before = reversed(self.conv.items[max(index - _CALL_DISTANCE, 0) : index])
            call = next((call for each in before for call in each.calls if call.id == result.call_id), None)
            origin = f"result of {describe_call(call) if call else 'a tool'}"
            text, is_file = _unwrapped(result.text), bool(call and paths_of(arguments_of(call)))
            yield Source(text, origin, number, is_file=is_file, is_listing=is_file and _is_listing(text))
        yield Source(item.text, "user" if item.role == "tool" else item.role, is_message=True)
        if item.role in ("user", "tool"):  # the model's own extra text is its thinking, which is not for quoting
            yield Source(item.extra, "attachment")
        for call in item.calls:
            yield from _arguments(call)


def _arguments(call: ToolCall) -> Iterator[Source]:
    """Each long argument, and then the short ones together."""
    arguments, label = arguments_of(call), f"your call {describe_call(call)}"
    # A program in Codex's code mode is mostly one quoted patch or command, which is wanted without its escapes.
    quoted = texts_of(arguments)
    is_program = quoted != strings_of(arguments) and sum(map(len, quoted)) > len(call.arguments) / 2
    fields = [("input", sendable(text)) for text in quoted] if is_program else _fields(call.arguments)
    for name, text in fields:
        if not _is_short(text):
            is_outdated = name.startswith("old") or "*** Begin Patch" in text  # it holds the lines that it replaced
            yield Source(text, f"{name} of {label}", is_file=not is_outdated and bool(paths_of(arguments)))
    yield Source("\n".join(f"{name}: {text}" for name, text in fields if _is_short(text)), label)


def _is_listing(text: str) -> bool:
    """Whether most of its lines start with a number that is one more than the last."""
    numbers = map(int, LINE_NUMBER.findall(text))
    return sum(before + 1 == number for before, number in pairwise(numbers)) > (text.count("\n") + 1) / 2


def _fields(text: str) -> list[tuple[str, str]]:
    """Each value in a JSON text, unescaped and with the name of its field. Other text is one such value."""
    try:
        return list(_leaves("input", json.loads(text))) if text.lstrip()[:1] in ("{", "[") else [("input", text)]
    except (ValueError, RecursionError):
        return [("input", text)]


def _leaves(name: str, value: object) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _leaves(sendable(" ".join(key[:_SHORT].split())), each)
    elif isinstance(value, list):
        for each in value:
            yield from _leaves(name, each)
    else:
        yield name, sendable(value) if isinstance(value, str) else json.dumps(value)


def _unwrapped(result: str) -> str:
    """Some clients wrap a tool's output in a line of JSON. A JSON file that a tool printed stays as it is."""
    fields = _fields(result) if "\\n" in result and "\n" not in result else []
    if not any("\n" in text for _, text in fields):
        return result
    return "\n".join(f"{name}:\n{text}" if "\n" in text else f"{name}: {text}" for name, text in fields)


def _is_short(text: str) -> bool:
    return len(text) <= _SHORT and "\n" not in text
