"""Items of chat completions and of Anthropic's messages. LiteLLM accepts either's blocks in chat, so they are one."""

from collections.abc import Mapping

from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.content import ItemBuilder, with_result, with_text, without_media
from litellm_context_relay.wire.opaque import SIGNATURE_IN_ID, handle_blob, message_blobs
from litellm_context_relay.wire.values import as_text, mapping, objects, string
from litellm_context_relay.wire.view import Item, Role, ToolCall, ToolResult

ROLES: dict[str, Role] = {
    "system": "system",
    "developer": "system",
    "user": "user",
    "assistant": "assistant",
    "tool": "tool",
    "function": "tool",
}


def read_message(raw: Json) -> Item:
    role = ROLES.get(string(raw.get("role")))
    if role is None:
        raise UnreadableRequest("a message has no known role")
    content = raw.get("content")
    if isinstance(content, str):
        if role == "tool":
            return Item(
                raw, role, "", (), (ToolResult(_answered_call_id(raw), content),), marks_cache="cache_control" in raw
            )
        if len(raw) == 2:
            return Item(raw, role, content)
    if role == "assistant" and (calls := _plain_calls(raw)):
        return Item(raw, role, content or "", calls)
    builder = ItemBuilder()
    if role == "tool":
        builder.results.append(ToolResult(_answered_call_id(raw), builder.read(content, in_result=True)))
        return builder.build(raw, role)
    text = builder.read(content)
    if role == "assistant" and (len(raw) > 2 or "content" not in raw):
        _read_chat_fields(raw, builder)
    return builder.build(raw, role, text)


def _plain_calls(raw: Json) -> tuple[ToolCall, ...]:
    """The tool calls of a message that holds only text and plain calls, else none. A fast path for the usual case."""
    calls = []
    if len(raw) == 3 and isinstance(raw.get("content", 0), str | None):
        for call in objects(raw.get("tool_calls")):
            function = call.get("function")
            if len(call) != 3 or call.get("type") != "function" or not isinstance(function, dict):
                return ()
            calls.append(
                ToolCall(string(call.get("id")), string(function.get("name")), as_text(function.get("arguments")))
            )
            if "id" not in call or SIGNATURE_IN_ID in calls[-1].id:
                return ()
    return tuple(calls)


def _answered_call_id(raw: Json) -> str:
    """The id of the call that a tool message answers. The legacy form has no ids, so the name stands in."""
    return string(raw.get("tool_call_id") or raw.get("name"))


def _read_chat_fields(raw: Json, builder: ItemBuilder) -> None:
    builder.calls += map(read_call, objects(raw.get("tool_calls")))
    if legacy := mapping(raw.get("function_call")):
        name = string(legacy.get("name"))
        builder.calls.append(ToolCall(name, name, as_text(legacy.get("arguments"))))
    if thought := raw.get("reasoning_content"):
        builder.add_extra(thought)
    else:
        for block in objects(raw.get("thinking_blocks")):
            builder.add_extra(block.get("thinking"))
    builder.add_extra(raw.get("refusal"))
    builder.add_blob(handle_blob(mapping(raw.get("audio")).get("id")))
    builder.blobs += dict.fromkeys(message_blobs(raw))


def read_call(call: Json) -> ToolCall:
    """One of a chat message's `tool_calls`."""
    holder, field = ("custom", "input") if call.get("type") == "custom" else ("function", "arguments")
    function = mapping(call.get(holder))
    return ToolCall(string(call.get("id")), string(function.get("name")), as_text(function.get(field)))


def rewrite_message(raw: Json, text: str | None, results: Mapping[str, str], drop_media: bool, text_type: str) -> Json:
    raw = dict(raw)
    if raw.get("role") in ("tool", "function"):
        if (result := results.get(_answered_call_id(raw))) is not None:
            raw["content"] = with_result(raw.get("content"), result, "text")
    else:
        if text is not None:
            raw["content"] = with_text(raw.get("content"), text, text_type)
        if isinstance(blocks := raw.get("content"), list) and results:
            raw["content"] = [_rewrite_block(block, results) if isinstance(block, dict) else block for block in blocks]
    if drop_media and "content" in raw:
        raw["content"] = without_media(raw["content"], text_type)
    return raw


def _rewrite_block(block: Json, results: Mapping[str, str]) -> Json:
    if block.get("type") == "tool_result" and (new := results.get(string(block.get("tool_use_id")))) is not None:
        return block | {"content": with_result(block.get("content"), new, "text")}
    return block
