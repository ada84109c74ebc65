"""Reads the replies of the three APIs, whole or streamed."""

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.opaque import (
    THINKING_TYPES,
    call_blob,
    encrypted_blob,
    handle_blob,
    message_blobs,
    search_blob,
    thinking_blob,
)
from litellm_context_relay.wire.reader import ReplyReader, fields_of, peek, plain
from litellm_context_relay.wire.values import mapping, objects, sequence, string, whole_number

_CHAT_CONTENT = ("tool_calls", "function_call", "reasoning_content", "refusal", "audio", "images")
_CHAT_STATE = ("tool_calls", "thinking_blocks", "reasoning_items", "reasoning_details", "provider_specific_fields")
_ANTHROPIC_INPUT = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
_SERVER_CALLS = ("web_search_call", "file_search_call", "code_interpreter_call", "image_generation_call", "mcp_call")
_SERVER_BLOCKS = ("server_tool_use", "mcp_tool_use")


class ChatReader(ReplyReader):
    def _read_whole(self, response: object) -> None:
        self._read(fields_of(response), "message")
        if peek(response, "choices"):
            self.reply.started = True
            self._finish()

    def _read_event(self, event: object) -> None:
        self._read(fields_of(event), "delta")

    def _read(self, source: Json, field: str) -> None:
        reply = self.reply
        reply.id = reply.id or string(source.get("id")) or None
        if error := source.get("error"):
            self._fail({"error": error})
        if usage := source.get("usage"):
            # LiteLLM's prompt_tokens already holds cached input, for every provider.
            reply.input_tokens = whole_number(peek(usage, "prompt_tokens")) or reply.input_tokens
            reply.output_tokens = whole_number(peek(usage, "completion_tokens")) or reply.output_tokens
            self._read_cache_use(peek(usage, "prompt_tokens_details"))
            self._read_server_tool_use(usage)
        for choice in map(fields_of, sequence(source.get("choices"))):
            self._read_message(fields_of(choice.get(field)), first=not choice.get("index"))
            if (reason := choice.get("finish_reason")) == "error":
                self._fail({"error": choice.get("error") or {}})
            elif reason:
                reply.stop_reason = string(reason)
                self._finish()

    def _read_message(self, message: Json, *, first: bool) -> None:
        content = message.get("content")
        if first:
            self._add_text(content)
        self._add_other_text(message.get("reasoning_content"))
        if not self.reply.started:
            self.reply.started = bool(content) or any(map(message.get, _CHAT_CONTENT))
        if any(map(message.get, _CHAT_STATE)):
            state = plain({field: message.get(field) for field in _CHAT_STATE})
            for blob in message_blobs(state):
                self._add_blob(blob)
            for call in objects(state["tool_calls"]):
                self._add_call_id(call.get("id"))
                self._add_called(mapping(call.get("function")).get("name"))
                self._add_other_text(mapping(call.get("function")).get("arguments"))
        if audio := message.get("audio"):
            self._add_blob(handle_blob(peek(audio, "id")))


class ResponsesReader(ReplyReader):
    def _read_whole(self, response: object) -> None:
        status = peek(response, "status")
        self._read_end(response)
        self.reply.started = self.reply.error is None and bool(self.reply.id or self.reply.output)
        if self.reply.started and status not in ("queued", "in_progress", "cancelled"):
            self._finish()

    def _read_event(self, event: object) -> None:
        fields = fields_of(event)
        kind = string(fields.get("type"))  # one of LiteLLM's enums is a string too
        if kind == "response.output_text.delta":
            self._add_text(fields.get("delta"))
        elif kind.endswith((".delta", ".partial_image")):
            self.reply.started |= bool(fields.get("delta") or fields.get("partial_image_b64"))
        elif kind == "response.output_item.added":
            self.reply.started |= string(peek(peek(event, "item"), "type")).endswith("_call")
            self._add_called(peek(peek(event, "item"), "name"))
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
        self._read_cache_use(peek(usage, "input_tokens_details") or peek(usage, "prompt_tokens_details"))
        self._read_server_tool_use(usage)
        reply.stop_reason = string(peek(peek(response, "incomplete_details"), "reason")) or None
        self._add_blob(handle_blob(peek(peek(response, "conversation"), "id")))
        # The ChatGPT back end sends its items only one by one, and an empty list here.
        if output := objects(plain(peek(response, "output"))):
            reply.output, reply.other_text = [], []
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
        self.reply.usage_is_summed |= item.get("type") in _SERVER_CALLS
        self._add_call_id(item.get("call_id"))
        self._add_other_text(item.get("arguments") or item.get("input"))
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
            self._read_delta(fields_of(peek(event, "delta")))
        elif kind == "content_block_start":
            self._read_block(mapping(plain(peek(event, "content_block"))))
        elif kind == "content_block_stop":
            self._add_blob(thinking_blob({"signature": self._signature}))
            self._signature = ""
        elif kind == "message_start":
            self._read_message(peek(event, "message"))
        elif kind == "message_delta":
            self._read_usage(peek(event, "usage"))
            self.reply.stop_reason = string(peek(peek(event, "delta"), "stop_reason")) or self.reply.stop_reason
            self._add_blob(handle_blob(peek(peek(peek(event, "delta"), "container"), "id")))
        elif kind == "message_stop":
            self._finish()
        elif kind == "error" or (not kind and peek(event, "error")):
            self._fail(event)

    def _read_message(self, message: object) -> None:
        self.reply.id = string(peek(message, "id")) or None
        self._read_usage(peek(message, "usage"))
        self._add_blob(handle_blob(peek(peek(message, "container"), "id")))
        self.reply.stop_reason = string(peek(message, "stop_reason")) or None
        for block in objects(plain(peek(message, "content"))):
            self._read_block(block)

    def _read_delta(self, delta: Json) -> None:
        if text := delta.get("text"):
            self._add_text(text)
        else:
            self._signature += string(delta.get("signature"))
            self._add_other_text(delta.get("thinking") or delta.get("partial_json"))
            self.reply.started |= bool(delta.get("thinking") or delta.get("partial_json") or delta.get("content"))

    def _read_block(self, block: Json) -> None:
        kind = block.get("type")
        self._add_other_text(block.get("thinking") or str(block.get("input") or ""))
        if kind == "text":
            self._add_text(block.get("text"))
        elif kind in THINKING_TYPES:
            self._add_blob(thinking_blob(block))
            self.reply.started |= bool(block.get("thinking"))
        elif kind:
            self._add_blob(call_blob(block) or search_blob(block))
            self._add_call_id(block.get("id"))
            self._add_called(block.get("name"))
            self.reply.started = True
            self.reply.usage_is_summed |= kind in _SERVER_BLOCKS

    def _read_usage(self, usage: object) -> None:
        """Anthropic reports cached input beside the rest. A later event repeats some counts and zeroes others."""
        counts = {field: whole_number(peek(usage, field)) for field in _ANTHROPIC_INPUT}
        if any(counts.values()):
            self._usage |= {field: count for field, count in counts.items() if count is not None}
            self.reply.input_tokens = sum(self._usage.values())
            self.reply.cached_tokens = self._usage.get("cache_read_input_tokens", 0)
            self.reply.cache_write_tokens = self._usage.get("cache_creation_input_tokens", 0)
        self.reply.output_tokens = whole_number(peek(usage, "output_tokens")) or self.reply.output_tokens
        self._read_server_tool_use(usage)
        self.reply.usage_is_summed |= len(sequence(peek(usage, "iterations"))) > 1
