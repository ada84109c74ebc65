"""A request's history as the separate texts that can be searched, each with where it came from."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from litellm_context_relay.compaction.refs import ref_of
from litellm_context_relay.recall.words import fold
from litellm_context_relay.wire import Conversation, ToolCall

MAX_CHARACTERS = 8_000_000
MAX_SOURCES = 20_000
"""A search reads back from the newest item until it has read either of these."""

_SHORT = 200
"""A one-line argument up to this length, such as a path or a command, also serves to tell calls apart."""
_LABEL = 120
_PATH = re.compile(r"\w[/\\][\w.-]{1,99}\.\w")
_SPEAKERS = {"system": "system message", "assistant": "your message"}


@dataclass(frozen=True, eq=False)
class Source:
    index: int
    """Of its item in the conversation."""
    ref: str
    origin: str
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
            if characters > MAX_CHARACTERS or len(found) > MAX_SOURCES:
                return found, False
            found += reversed(self.of_item(index))
            characters += sum(len(source.text) for source in self.of_item(index))
        return found, True

    def of_item(self, index: int) -> list[Source]:
        if index not in self._sources:
            self._sources[index] = [source for source in self._read(index) if source.text.strip()]
        return self._sources[index]

    def _read(self, index: int) -> Iterator[Source]:
        conv, item = self.conv, self.conv.items[index]
        for number, result in enumerate(item.results):
            call = self._answered.get((index, result.call_id))
            origin = f"result of {_label(call.name, _strings(call.arguments))}" if call else "tool result"
            yield Source(index, ref_of(conv, index, number), origin, _unwrapped(result.text), number)
        ref = ref_of(conv, index)
        yield Source(index, ref, _SPEAKERS.get(item.role, "user message"), item.text)
        if item.role in ("user", "tool"):  # the model's own extra text is its thinking, which is not for quoting
            yield Source(index, ref, "attachment", item.extra)
        for call in item.calls:
            strings = _strings(call.arguments)
            label = _label(call.name, strings)
            long = [(name, text) for name, text in strings if not _is_short(text)]
            for name, text in long:
                yield Source(index, ref, f"{name or 'input'} of your call {label}", text)
            if not long:
                yield Source(index, ref, f"your call {call.name}", call.arguments)
            elif short := [f"{name}: {text}" for name, text in strings if _is_short(text)]:
                yield Source(index, ref, f"your call {call.name}", "\n".join(short))

    @cached_property
    def _answered(self) -> dict[tuple[int, str], ToolCall]:
        """The call behind each result. Some servers reuse ids, so it is the newest one before it."""
        newest: dict[str, ToolCall] = {}
        answered: dict[tuple[int, str], ToolCall] = {}
        for index, item in enumerate(self.conv.items):
            answered |= {(index, r.call_id): newest[r.call_id] for r in item.results if r.call_id in newest}
            newest |= {call.id: call for call in item.calls}
        return answered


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


def _label(tool: str, strings: list[tuple[str, str]]) -> str:
    """The tool and its most telling argument: a path by its name, else the first, or a long one's first path."""
    named = [text for name, text in strings if "path" in name.lower() or "file" in name.lower()]
    text = next(iter(named or [text for _, text in strings]), "")
    if not _is_short(text):
        text = next((word for word in text[: 2 * _SHORT].split() if _PATH.search(word)), text[:_LABEL])
    words, half = " ".join(text.split()), _LABEL // 2
    return f"{tool[:half]} {words if len(words) <= _LABEL else f'{words[:half]}…{words[-half:]}'}".strip()
