"""Reads the replies of the three APIs, whole or streamed."""

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.wire.opaque import (
    THINKING_TYPES,
    call_blob,
    encrypted_blob,
    handle_blob,
    message_blobs,
    thinking_blob,
)
from litellm_context_relay.wire.reader import ReplyReader, peek, plain
from litellm_context_relay.wire.values import mapping, objects, sequence, string, whole_number

_CHAT_CONTENT = ("tool_calls", "function_call", "reasoning_content", "refusal", "audio", "images")
_CHAT_STATE = ("tool_calls", "thinking_blocks", "reasoning_items", "reasoning_details", "provider_specific_fields")
_ANTHROPIC_INPUT = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")


class ChatReader(ReplyReader):
    def _read_whole(self, response: object) -> None:
        self._read(response, "message")
        if peek(response, "choices"):
            self.reply.started = True
            self._finish()

    def _read_event(self, event: object) -> None:
        self._read(event, "delta")

    def _read(self, source: object, field: str) -> None:
        reply = self.reply
        reply.id = reply.id or string(peek(source, "id")) or None
        if error := peek(source, "error"):
            self._fail({"error": error})
        if usage := peek(source, "usage"):
            # LiteLLM's prompt_tokens already holds cached input, for every provider.
            reply.input_tokens = whole_number(peek(usage, "prompt_tokens")) or reply.input_tokens
            reply.output_tokens = whole_number(peek(usage, "completion_tokens")) or reply.output_tokens
        for choice in sequence(peek(source, "choices")):
            self._read_message(peek(choice, field), first=not peek(choice, "index"))
            if (reason := peek(choice, "finish_reason")) == "error":
                self._fail({"error": peek(choice, "error") or {}})
            elif reason:
                self._finish()

    def _read_message(self, message: object, *, first: bool) -> None:
        content = peek(message, "content")
        if first:
            self._add_text(content)
        if not self.reply.started:
            self.reply.started = bool(content) or any(peek(message, field) for field in _CHAT_CONTENT)
        if state := {field: value for field in _CHAT_STATE if (value := peek(message, field))}:
            for blob in message_blobs(plain(state)):
                self._add_blob(blob)
            for call in sequence(state.get("tool_calls")):
                self._add_call(peek(call, "id"))
        if audio := peek(message, "audio"):
            self._add_blob(handle_blob(peek(audio, "id")))


class ResponsesReader(ReplyReader):
    def _read_whole(self, response: object) -> None:
        status = peek(response, "status")
        self._read_end(response)
        self.reply.started = self.reply.error is None and bool(self.reply.id or self.reply.output)
        if self.reply.started and status not in ("queued", "in_progress", "cancelled"):
            self._finish()

    def _read_event(self, event: object) -> None:
        kind = string(plain(peek(event, "type")))
        if kind == "response.output_text.delta":
            self._add_text(peek(event, "delta"))
        elif kind.endswith((".delta", ".partial_image")):
            self.reply.started |= bool(peek(event, "delta") or peek(event, "partial_image_b64"))
        elif kind == "response.output_item.added":
            self.reply.started |= string(peek(peek(event, "item"), "type")).endswith("_call")
        elif kind == "response.output_item.done":
            self._add_item(mapping(plain(peek(event, "item"))))
        elif kind == "response.created":
            self.reply.id = string(peek(peek(event, "response"), "id")) or None
        elif kind in ("response.completed", "response.incomplete"):
            self._read_end(peek(event, "response"))
            self._finish()
        elif kind == "response.failed":
            self._fail({"error": peek(peek(event, "response"), "error") or {}})
        elif kind == "codex.rate_limits":
            self.reply.rate_limits = mapping(plain(event))
        elif kind == "error" or (not kind and peek(event, "error")):
            self._fail(event)

    def _read_end(self, response: object) -> None:
        reply = self.reply
        reply.id = string(peek(response, "id")) or reply.id
        if peek(response, "status") == "failed" or peek(response, "error"):
            self._fail({"error": peek(response, "error") or {}})
        usage = peek(response, "usage")
        # LiteLLM's logging can put chat's names on this very object.
        reply.input_tokens = whole_number(peek(usage, "input_tokens") or peek(usage, "prompt_tokens"))
        reply.output_tokens = whole_number(peek(usage, "output_tokens") or peek(usage, "completion_tokens"))
        self._add_blob(handle_blob(peek(peek(response, "conversation"), "id")))
        # The ChatGPT back end sends its items only one by one, and an empty list here.
        if output := objects(plain(peek(response, "output"))):
            reply.output = []
            for item in output:
                self._add_item(item)
        if not reply.text:
            messages = (item for item in reply.output if item.get("type") == "message" and item.get("role") != "user")
            for part in (part for item in messages for part in objects(item.get("content"))):
                self._add_text(part.get("text"))

    def _add_item(self, item: Json) -> None:
        if not item:
            return
        self.reply.output.append(item)
        self._add_call(item.get("call_id"))
        self._add_blob(encrypted_blob(item) or call_blob(item))
        self._add_blob(handle_blob(item.get("container_id")))
        if item.get("type") in ("message", "reasoning"):
            parts = objects(item.get("content")) + objects(item.get("summary"))
            self.reply.started |= any(part.get("text") or part.get("refusal") for part in parts)
        else:
            self.reply.started = True


class MessagesReader(ReplyReader):
    def __init__(self) -> None:
        super().__init__()
        self._usage: dict[str, int] = {}
        self._signature = ""

    def _read_whole(self, response: object) -> None:
        if peek(response, "type") == "error":
            self._fail(response)
        elif isinstance(peek(response, "content"), list):
            self._read_message(response)
            self.reply.started = True
            self._finish()

    def _read_event(self, event: object) -> None:
        kind = peek(event, "type")
        if kind == "content_block_delta":
            delta = peek(event, "delta")
            self._add_text(peek(delta, "text"))
            self._signature += string(peek(delta, "signature"))
            self.reply.started |= bool(peek(delta, "thinking") or peek(delta, "partial_json") or peek(delta, "content"))
        elif kind == "content_block_start":
            self._read_block(mapping(plain(peek(event, "content_block"))))
        elif kind == "content_block_stop":
            self._add_blob(thinking_blob({"signature": self._signature}))
            self._signature = ""
        elif kind == "message_start":
            self._read_message(peek(event, "message"))
        elif kind == "message_delta":
            self._read_usage(peek(event, "usage"))
            self._add_blob(handle_blob(peek(peek(peek(event, "delta"), "container"), "id")))
        elif kind == "message_stop":
            self._finish()
        elif kind == "error" or (not kind and peek(event, "error")):
            self._fail(event)

    def _read_message(self, message: object) -> None:
        self.reply.id = string(peek(message, "id")) or None
        self._read_usage(peek(message, "usage"))
        self._add_blob(handle_blob(peek(peek(message, "container"), "id")))
        for block in objects(plain(peek(message, "content"))):
            self._read_block(block)

    def _read_block(self, block: Json) -> None:
        kind = block.get("type")
        if kind == "text":
            self._add_text(block.get("text"))
        elif kind in THINKING_TYPES:
            self._add_blob(thinking_blob(block))
            self.reply.started |= bool(block.get("thinking"))
        elif kind:
            self._add_blob(call_blob(block))
            self._add_call(block.get("id"))
            self.reply.started = True

    def _read_usage(self, usage: object) -> None:
        """Anthropic reports cached input beside the rest. A later event repeats some counts and zeroes others."""
        counts = {field: whole_number(peek(usage, field)) for field in _ANTHROPIC_INPUT}
        if any(counts.values()):
            self._usage |= {field: count for field, count in counts.items() if count is not None}
            self.reply.input_tokens = sum(self._usage.values())
        self.reply.output_tokens = whole_number(peek(usage, "output_tokens")) or self.reply.output_tokens


_READERS: dict[Api, type[ReplyReader]] = {"chat": ChatReader, "responses": ResponsesReader, "messages": MessagesReader}


def reply_reader(api: Api) -> ReplyReader:
    return _READERS[api]()
