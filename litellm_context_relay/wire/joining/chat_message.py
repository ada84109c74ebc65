"""A chat model's message: put together from a stream's deltas, and made ready to be sent back."""

from collections import defaultdict

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.reader import peek, plain
from litellm_context_relay.wire.values import as_text, mapping, objects, sequence, string, without

_SENT_BACK = ("tool_calls", "reasoning_content", "thinking_blocks", "reasoning_items", "reasoning_details")
_PIECEWISE = ("thinking", "text", "summary")
"""The fields in which a thinking block or one of OpenRouter's reasoning details comes bit by bit."""


class StreamedMessage:
    def __init__(self) -> None:
        self.calls: list[Json] = []
        self._call_at: dict[object, int] = {}
        self._arguments: dict[int, list[str]] = defaultdict(list)
        self._texts: dict[str, list[str]] = defaultdict(list)
        self._lists: dict[str, list[Json]] = defaultdict(list)

    def add(self, delta: object) -> None:
        """Takes all of a delta but its tool calls."""
        for name in ("content", "reasoning_content"):
            if text := string(peek(delta, name)):
                self._texts[name].append(text)
        for name in ("thinking_blocks", "reasoning_items", "reasoning_details"):
            entries = peek(delta, name) or peek(peek(delta, "provider_specific_fields"), name)
            for entry in objects(plain(entries)):
                _add_entry(self._lists[name], entry)

    def add_call(self, source: object) -> int:
        """Takes a piece of a tool call, and gives that call's place in `calls`."""
        piece = mapping(plain(source))
        index, function = as_text(piece.get("index")), mapping(piece.get("function"))
        number = self._call_at.get(index)
        # Some servers give every call the index 0.
        if number is None or (function.get("name") and piece.get("id") not in (None, "", self.calls[number].get("id"))):
            number = self._call_at[index] = len(self.calls)
            self.calls.append({"type": "function"})
        call = self.calls[number]
        known, more = name_of(call), name_of(piece)
        call |= {name: value for name, value in without(piece, "index").items() if value and name not in call}
        call["function"] = {"name": known if more == known else known + more}
        self._arguments[number].append(as_text(function.get("arguments")))
        return number

    def finished(self) -> Json:
        calls = [
            call | {"function": call["function"] | {"arguments": "".join(self._arguments[number])}}
            for number, call in enumerate(self.calls)
        ]
        return {name: "".join(pieces) for name, pieces in self._texts.items()} | self._lists | {"tool_calls": calls}


def _add_entry(entries: list[Json], entry: Json) -> None:
    """A piece goes on with the entry before it, until a signature has closed that one."""
    last = entries[-1] if entries else {}
    goes_on = last.get("type") == entry.get("type") and any(isinstance(last.get(name), str) for name in _PIECEWISE)
    if goes_on and not last.get("signature"):
        last |= entry | {name: last[name] + string(entry.get(name)) for name in _PIECEWISE if name in last}
    else:
        entries.append(entry)


def name_of(call: object) -> str:
    return string(peek(peek(call, "function"), "name") or peek(peek(call, "custom"), "name"))


def as_history(message: Json) -> Json:
    """Only what a provider needs to go on from the message: some refuse every field that they do not know."""
    extra = mapping(message.get("provider_specific_fields"))
    kept = {name: value for name in _SENT_BACK if (value := message.get(name) or extra.get(name))}
    for name in ("tool_calls", "thinking_blocks"):
        if name in kept:
            kept[name] = [without(entry, "index") for entry in objects(kept[name])]
    if signatures := sequence(extra.get("thought_signatures")):
        kept["provider_specific_fields"] = {"thought_signatures": signatures}
    return {"role": "assistant", "content": message.get("content") or None, **kept}
