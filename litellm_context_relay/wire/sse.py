"""Server-sent events, in which all three APIs stream."""

import json

import orjson

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.values import from_text, string

_LAST_EVENTS = ("response.completed", "response.incomplete", "message_stop")


class EventParser:
    """Turns the bytes of a stream into its events, wherever the chunks are cut."""

    __slots__ = ("_unfinished_line", "done")

    def __init__(self) -> None:
        self._unfinished_line: list[bytes] = []
        self.done = False
        """Chat's closing `[DONE]` has been seen."""

    def feed(self, chunk: bytes) -> list[Json]:
        """The events that this chunk completes. Comments, and data that is no JSON object, are passed over."""
        self._unfinished_line.append(chunk)
        if b"\n" not in chunk:
            return []
        *lines, rest = b"".join(self._unfinished_line).split(b"\n")
        self._unfinished_line = [rest] if rest else []
        events = []
        for line in lines:
            if line.startswith(b"data:"):
                if isinstance(event := parse_json(line[5:]), dict):
                    events.append(event)
                elif line[5:].strip() == b"[DONE]":
                    self.done = True
        return events


def parse_json(data: bytes) -> object:
    """The value in `data`, or None if it is not JSON."""
    try:
        return orjson.loads(data)
    except orjson.JSONDecodeError:  # it is faster, but stricter: a delta may end in half an emoji
        return from_text(data)


def is_error(event: Json) -> bool:
    return event.get("type") in ("error", "response.failed") or bool(event.get("error"))


def is_last(event: Json) -> bool:
    """Whether this event ends a whole answer. A chat stream has none, and ends with `[DONE]`."""
    return event.get("type") in _LAST_EVENTS


def frame(event: Json) -> bytes:
    """An event as it is sent. Those of Responses and Messages have a type, which is also their name."""
    name = f"event: {kind}\n" if (kind := string(event.get("type"))) else ""
    return f"{name}data: {json.dumps(event)}\n\n".encode()
