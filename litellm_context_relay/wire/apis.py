"""One object for each API. It knows how that API spells things, so that other folders need not ask which they have."""

import uuid
from abc import ABC, abstractmethod
from itertools import groupby

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.wire.reader import ReplyReader
from litellm_context_relay.wire.replies import ChatReader, MessagesReader, ResponsesReader
from litellm_context_relay.wire.sse import frame
from litellm_context_relay.wire.values import mapping, sequence, string
from litellm_context_relay.wire.view import Item, Role

_ANTHROPIC_ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    529: "overloaded_error",
}


class ApiFormat(ABC):
    history_field: str
    system_field: str | None = None
    output_fields: tuple[str, ...]
    """The fields that limit the answer's tokens."""
    reader: type[ReplyReader]
    keep_alive = b": keep-alive\n\n"
    """Bytes that its clients read past."""
    stores_history = False
    """Its items have ids, and a request may point to history that the provider holds."""
    splits_answers = False
    """An answer's reasoning, text and calls are separate items, not parts of one message."""
    may_become_chat = False
    """Where LiteLLM would translate its request into Responses, a setting can make that a chat completion instead."""
    bridge_moves_system_messages = False
    """LiteLLM's bridge to chat makes user messages of its later system messages, for any provider but OpenAI."""

    def text_type(self, role: Role) -> str:
        """The `type` of a text block in an item of that role."""
        return "text"

    @abstractmethod
    def with_reasoning(self, items: list[Item], text: str) -> list[Json]:
        """The raw items, with `text` as the reasoning of each answer that has tool calls and none of its own."""

    def error_body(self, error: Json) -> Json:
        return {"error": error | {"param": None}}

    def spent_quota(self, resets_at: int) -> tuple[Json, dict[str, str]]:
        """The fields of an error, and the headers, by which its clients know a spent quota from a rate limit."""
        return {}, {}

    @abstractmethod
    def failed_stream(self, error: Json, status: int, now: float) -> bytes:
        """The events that stand for an error reply, once the headers of a stream have been sent in its place."""


class _Chat(ApiFormat):
    history_field = "messages"
    output_fields = ("max_completion_tokens", "max_tokens")
    reader = ChatReader

    def with_reasoning(self, items: list[Item], text: str) -> list[Json]:
        def mended(message: Json) -> Json:
            if message.get("reasoning_content") or message.get("reasoning_details"):  # the second is OpenRouter's
                return message
            kept = message.get("reasoning") or mapping(message.get("provider_specific_fields")).get("reasoning_content")
            return message | {"reasoning_content": string(kept) or text}

        return [mended(item.raw) if item.calls else item.raw for item in items]

    def failed_stream(self, error: Json, status: int, now: float) -> bytes:
        return frame({"error": error})


class _Responses(ApiFormat):
    history_field = "input"
    system_field = "instructions"
    output_fields = ("max_output_tokens",)
    reader = ResponsesReader
    stores_history = True
    splits_answers = True

    def text_type(self, role: Role) -> str:
        return "output_text" if role == "assistant" else "input_text"

    def with_reasoning(self, items: list[Item], text: str) -> list[Json]:
        """LiteLLM's bridge makes one message of a reasoning item, an optional text, and the calls that follow."""
        raws: list[Json] = []
        for _, group in groupby(items, key=lambda item: item.role == "assistant"):
            turn = list(group)
            start = next((index for index, item in enumerate(turn) if item.calls), None)
            if start and turn[start - 1].text:
                start -= 1
            turn_raws = [item.raw for item in turn]
            has_own = start and turn_raws[start - 1].get("type") == "reasoning" and turn[start - 1].extra.strip()
            if start is not None and not has_own:
                turn_raws.insert(start, {"type": "reasoning", "summary": [{"type": "summary_text", "text": text}]})
            raws += turn_raws
        return raws

    def spent_quota(self, resets_at: int) -> tuple[Json, dict[str, str]]:
        return {"type": "usage_limit_reached", "code": "usage_limit_reached", "resets_at": resets_at}, {}

    def failed_stream(self, error: Json, status: int, now: float) -> bytes:
        # LiteLLM puts the status where the provider's code was, and moves that code aside.
        codes = (string(holder.get("code")) for holder in (mapping(error.get("provider_specific_fields")), error))
        usual = "rate_limit_exceeded" if status == 429 else "invalid_prompt" if 400 <= status < 500 else "server_error"
        code = next((code for code in codes if code and not code.isdigit()), usual)
        response = {"id": f"resp_{uuid.uuid4().hex}", "object": "response", "created_at": int(now), "output": []}
        failed = response | {"status": "failed", "error": error | {"code": code}}
        # The SDKs' stream helpers refuse a stream that does not begin with `response.created`.
        opening = {"type": "response.created", "sequence_number": 0, "response": response | {"status": "in_progress"}}
        return frame(opening) + frame({"type": "response.failed", "sequence_number": 1, "response": failed})


class _Messages(ApiFormat):
    history_field = "messages"
    system_field = "system"
    output_fields = ("max_tokens",)
    reader = MessagesReader
    keep_alive = frame({"type": "ping"})
    may_become_chat = True
    bridge_moves_system_messages = True

    def with_reasoning(self, items: list[Item], text: str) -> list[Json]:
        def mended(message: Json) -> Json:
            blocks = sequence(message.get("content"))
            if not blocks or any(string(mapping(block).get("thinking")).strip() for block in blocks):
                return message
            return message | {"content": [{"type": "thinking", "thinking": text, "signature": ""}, *blocks]}

        return [mended(item.raw) if item.calls else item.raw for item in items]

    def error_body(self, error: Json) -> Json:
        return {"type": "error", "error": error}

    def spent_quota(self, resets_at: int) -> tuple[Json, dict[str, str]]:
        unified = "anthropic-ratelimit-unified"
        return {}, {f"{unified}-status": "rejected", f"{unified}-reset": str(resets_at)}

    def failed_stream(self, error: Json, status: int, now: float) -> bytes:
        usual = "invalid_request_error" if 400 <= status < 500 else "api_error"
        return frame(self.error_body(error | {"type": _ANTHROPIC_ERROR_TYPES.get(status, usual)}))


FORMATS: dict[Api, ApiFormat] = {"chat": _Chat(), "responses": _Responses(), "messages": _Messages()}


def reply_reader(api: Api) -> ReplyReader:
    return FORMATS[api].reader()
