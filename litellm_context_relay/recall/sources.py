"""A request's history as the separate texts that can be searched, each with where it came from."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from litellm_context_relay.compaction.refs import ref_of
from litellm_context_relay.recall.words import fold
from litellm_context_relay.summary.arguments import arguments_of, commands_of, paths_of, strings_of, texts_of
from litellm_context_relay.wire import Conversation, ToolCall

MAX_CHARACTERS = 8_000_000
MAX_SOURCES = 20_000
"""A search reads back from the newest item until it has read either of these."""

_PIECE = 250_000
_SHORT = 200
"""A one-line argument up to this length, such as a path or a command, also serves to tell calls apart."""
_LABEL = 120
_SPEAKERS = {"system": "system message", "assistant": "your message"}


@dataclass(frozen=True, eq=False)
class Source:
    """One text of a history: a message, a tool's result, or one argument of a call."""

    index: int
    """Of its item in the conversation."""
    ref: str
    origin: str
    """In words, for the model."""
    text: str
    result: int | None = None
    """Which of the item's tool results it is from, if any."""

    @cached_property
    def folded(self) -> str:
        return fold(self.text)


class Archive:
    """The sources of one conversation. Each item is read when it is first needed."""

    def __init__(self, conv: Conversation) -> None:
        self.conv = conv
        self._sources: dict[int, list[Source]] = {}

    def newest(self, stop: int) -> tuple[list[Source], bool]:
        """The sources of the items before `stop`, newest first, and whether those are all."""
        found: list[Source] = []
        characters = 0
        for index in range(stop - 1, self.conv.lead - 1, -1):
            for source in reversed(self.of_item(index)):
                if characters > MAX_CHARACTERS or len(found) == MAX_SOURCES:
                    return found, False
                found.append(source)
                characters += len(source.text)
        return found, True

    def of_item(self, index: int) -> list[Source]:
        if index not in self._sources:
            self._sources[index] = [piece for each in self._read(index) if each.text.strip() for piece in _pieces(each)]
        return self._sources[index]

    def _read(self, index: int) -> Iterator[Source]:
        conv, item = self.conv, self.conv.items[index]
        for number, result in enumerate(item.results):
            call = self._answered.get((index, result.call_id))
            origin = f"result of {_label(call)}" if call else "tool result"
            yield Source(index, ref_of(conv, index, number), origin, _unwrapped(result.text), number)
        ref = ref_of(conv, index)
        yield Source(index, ref, _SPEAKERS.get(item.role, "user message"), item.text)
        if item.role in ("user", "tool"):  # the model's own extra text is its thinking, which is not for quoting
            yield Source(index, ref, "attachment", item.extra)
        for call in item.calls:
            for origin, text in _texts_of(call):
                yield Source(index, ref, origin, text)

    @cached_property
    def _answered(self) -> dict[tuple[int, str], ToolCall]:
        """The call behind each result. Some servers reuse ids, so it is the newest one before it."""
        newest: dict[str, ToolCall] = {}
        answered: dict[tuple[int, str], ToolCall] = {}
        for index, item in enumerate(self.conv.items):
            answered |= {(index, r.call_id): newest[r.call_id] for r in item.results if r.call_id in newest}
            newest |= {call.id: call for call in item.calls}
        return answered


def _pieces(source: Source) -> list[Source]:
    """A huge text is taken in pieces, so that the work on any one source is bounded."""
    if len(source.text) <= _PIECE:
        return [source]
    return [
        replace(source, origin=f"{source.origin}, piece {at // _PIECE + 1}", text=source.text[at : at + _PIECE])
        for at in range(0, len(source.text), _PIECE)
    ]


def _texts_of(call: ToolCall) -> Iterator[tuple[str, str]]:
    """Each long argument by itself, such as an edit's old and new text, and the short ones together."""
    arguments, strings, label = arguments_of(call), _strings(call.arguments), _label(call)
    # A program in Codex's code mode is mostly one quoted patch or command, which is wanted without its escapes.
    if (quoted := texts_of(arguments)) != strings_of(arguments) and sum(map(len, quoted)) > len(call.arguments) / 2:
        strings = [("", text) for text in quoted]
    for name, text in strings:
        if not _is_short(text):
            yield f"{name or 'input'} of your call {label}", text
    short = (f"{name}: {text}" if name else text for name, text in strings if _is_short(text))
    yield f"your call {call.name[:_LABEL]}", "\n".join(short)


def _strings(text: str) -> list[tuple[str, str]]:
    """Each value in a JSON text, unescaped and with the name of its field. Other text is one such value."""
    try:
        return list(_leaves("", json.loads(text))) if text.lstrip()[:1] in ("{", "[") else [("", text)]
    except (ValueError, RecursionError):
        return [("", text)]


def _leaves(name: str, value: object) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, each in value.items():
            yield from _leaves(key, each)
    elif isinstance(value, list):
        for each in value:
            yield from _leaves(name, each)
    else:
        yield name[:_LABEL], value if isinstance(value, str) else json.dumps(value)


def _unwrapped(result: str) -> str:
    """Some clients wrap a tool's output in a line of JSON. A JSON file that a tool printed stays as it is."""
    if "\n" in result or "\\n" not in result:
        return result
    strings = _strings(result)
    if not any("\n" in text for _, text in strings):
        return result
    return "\n".join(f"{name}:\n{text}" if "\n" in text else f"{name}: {text}" for name, text in strings)


def _is_short(text: str) -> bool:
    return len(text) <= _SHORT and "\n" not in text


def _label(call: ToolCall) -> str:
    """The tool and what tells this call from its others: a short command, else the files named, else a first string."""
    arguments = arguments_of(call)
    commands = [command for command in commands_of(arguments) if _is_short(command)]
    text = "; ".join(commands or paths_of(arguments) or strings_of(arguments)[:1])
    words, half = " ".join(text[: 2 * _SHORT].split()), _LABEL // 2
    return f"{call.name[:half]} {words if len(words) <= _LABEL else f'{words[:half]}…{words[-half:]}'}".strip()
