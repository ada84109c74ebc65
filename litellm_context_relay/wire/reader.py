"""The base of the three APIs' reply readers. LiteLLM gives replies as pydantic models, dicts or server-sent events."""

from abc import ABC, abstractmethod
from contextlib import suppress
from enum import Enum
from typing import Any

from pydantic import BaseModel

from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import utf8
from litellm_context_relay.wire.sse import EventParser
from litellm_context_relay.wire.values import mapping, whole_number
from litellm_context_relay.wire.view import Blob, Reply


def peek(source: object, name: str) -> Any:
    """One field of a dict or a model, or None."""
    if isinstance(source, dict):
        return source.get(name)
    if isinstance(source, BaseModel):  # getattr is slow for a field that a model lacks
        value = source.__dict__.get(name)
        return (source.__pydantic_extra__ or {}).get(name) if value is None else value
    return getattr(source, name, None)


def fields_of(source: object) -> Json:
    """All fields of a dict or a model, not to be changed. Faster than `peek` where several are read."""
    if isinstance(source, dict):
        return source
    extra = getattr(source, "__pydantic_extra__", None)
    own: Json = getattr(source, "__dict__", {})
    return extra | own if extra else own


def plain(value: object) -> Any:
    """A deep copy as JSON values. A model's empty fields are left out, as providers refuse some of them as input."""
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, BaseModel):
        return {name: plain(field) for name, field in value if field is not None}
    if isinstance(value, dict):
        return {name: plain(field) for name, field in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value.value if isinstance(value, Enum) else value


class ReplyReader(ABC):
    """Fills in `reply`. It never raises and never changes what it reads; what it cannot read, it passes over."""

    def __init__(self) -> None:
        self.reply = Reply()
        self._parser = EventParser()

    def whole(self, response: object) -> None:
        """Reads a reply that was not streamed."""
        with suppress(RecursionError, UnreadableRequest):
            self._read_whole(response)

    def feed(self, chunk: object) -> None:
        """Reads the next piece of a stream."""
        if isinstance(chunk, str):
            chunk = utf8(chunk)
        with suppress(RecursionError, UnreadableRequest):
            if isinstance(chunk, bytes | bytearray):
                for event in self._parser.feed(bytes(chunk)):
                    self._read_event(event)
            else:
                self._read_event(chunk)

    def _add_blob(self, blob: Blob | None) -> None:
        if blob and blob not in self.reply.blobs:
            self.reply.blobs.append(blob)

    def _add_call_id(self, call_id: object) -> None:
        if call_id and isinstance(call_id, str) and call_id not in self.reply.call_ids:
            self.reply.call_ids.append(call_id)

    def _add_called(self, name: object) -> None:
        if name and isinstance(name, str):
            self.reply.called.add(name)

    def _add_text(self, text: object) -> None:
        if text and isinstance(text, str):
            self.reply.started = True
            self.reply.text.append(text)

    def _add_other_text(self, text: object) -> None:
        if text and isinstance(text, str):
            self.reply.other_text.append(text)

    def _read_cache_use(self, details: object) -> None:
        reply, fields = self.reply, fields_of(details)
        reply.cached_tokens = whole_number(fields.get("cached_tokens")) or reply.cached_tokens
        written = fields.get("cache_write_tokens") or fields.get("cache_creation_tokens")
        reply.cache_write_tokens = whole_number(written) or reply.cache_write_tokens

    def _read_server_tool_use(self, usage: object) -> None:
        """Anthropic counts its own tools' calls in the usage, and LiteLLM's bridges keep that field."""
        self.reply.usage_is_summed |= any(fields_of(peek(usage, "server_tool_use")).values())

    def _finish(self) -> None:
        self.reply.finished = self.reply.error is None

    def _fail(self, event: object) -> None:
        """Keeps the error as `{"error": {...}}` or in the event's own flat form."""
        copy: Json = mapping(plain(event))
        self.reply.error = self.reply.error or copy or {"error": {}}
        self.reply.finished = False

    @abstractmethod
    def _read_whole(self, response: object) -> None: ...

    @abstractmethod
    def _read_event(self, event: object) -> None: ...
