"""Items of the Responses API."""

from collections.abc import Mapping

from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire import opaque
from litellm_context_relay.wire.content import ItemBuilder, with_result, without_media
from litellm_context_relay.wire.messages import ROLES, read_message
from litellm_context_relay.wire.values import as_text, objects, string, without
from litellm_context_relay.wire.view import Item, ToolCall, ToolResult

SETTINGS_ITEM = "configuration_update"
"""An item that changes settings, such as the effort of reasoning, until a later one changes them again."""

_ARGUMENT_FIELDS = {"function_call": "arguments", "custom_tool_call": "input"}
_PLAIN_OUTPUTS = ("function_call_output", "custom_tool_call_output", "local_shell_call_output")
_CALL_ID_FIELDS = ("call_id", "approval_request_id", "id")


def item_type(raw: Json) -> str:
    """An item's type, which messages and references may leave out."""
    return string(raw.get("type")) or ("message" if "role" in raw else "item_reference" if "id" in raw else "")


def read_input_item(raw: Json) -> Item:
    item = _read_item(raw, item_type(raw))
    item.id_digest = opaque.item_id_digest(raw)
    return item


def _read_item(raw: Json, kind: str) -> Item:
    if kind == "message":
        return read_message(raw)
    if field := _ARGUMENT_FIELDS.get(kind):
        call = ToolCall(_call_id(raw), string(raw.get("name")), as_text(raw.get(field)))
        blob = opaque.call_blob(raw) if opaque.SIGNATURE_IN_ID in call.id or "provider_specific_fields" in raw else None
        return Item(raw, "assistant", "", (call,), blobs=(blob,) if blob else ())
    if kind in _PLAIN_OUTPUTS and isinstance(output := raw.get("output"), str):
        return Item(raw, "tool", "", (), (ToolResult(_call_id(raw), output),))
    if kind == "reasoning" or kind in opaque.COMPACTION_TYPES:
        thoughts = [string(part.get("text")) for key in ("summary", "content") for part in objects(raw.get(key))]
        blob = opaque.encrypted_blob(raw)
        return Item(raw, "assistant", extra="\n".join(thoughts), blobs=(blob,) if blob else ())
    if not kind:
        raise UnreadableRequest("an input item has neither a type nor a role")
    return _read_rare_item(raw, kind)


def _read_rare_item(raw: Json, kind: str) -> Item:
    builder = ItemBuilder()
    if kind == "agent_message":
        return builder.build(raw, "user", builder.read(raw.get("content")))
    if kind in ("additional_tools", "compaction_trigger"):
        return Item(raw, "system", extra=as_text(raw.get("tools")))
    if kind == SETTINGS_ITEM:
        return Item(raw, "system", extra=builder.read_unknown(raw))
    if kind == "item_reference":
        builder.add_blob(opaque.handle_blob(raw.get("id")))
        builder.add_extra(raw.get("id"))
    elif kind == "image_generation_call":
        builder.add_media("images", as_text(raw.get("result")))
    elif kind.endswith("_output") or kind == "mcp_approval_response":
        text = builder.read(raw["output"], in_result=True) if "output" in raw else builder.read_unknown(raw)
        builder.results.append(ToolResult(_call_id(raw), text))
    elif (kind.endswith("_call") and raw.get("call_id")) or kind == "mcp_approval_request":
        builder.calls.append(
            ToolCall(_call_id(raw), string(raw.get("name")) or kind, builder.read_unknown(without(raw, "type")))
        )
    else:
        builder.add_extra(builder.read_unknown(raw))
    role = ROLES.get(string(raw.get("role")), "assistant")
    return builder.build(raw, "assistant" if role == "tool" else role)


def _call_id(raw: Json) -> str:
    for field in _CALL_ID_FIELDS:
        if value := raw.get(field):
            return string(value)
    return ""


def rewrite_output(raw: Json, results: Mapping[str, str], drop_media: bool) -> Json:
    output = raw["output"]
    if (new := results.get(_call_id(raw))) is not None:
        output = _new_output(item_type(raw), output, new)
    return raw | {"output": without_media(output, "input_text") if drop_media else output}


def _new_output(kind: str, output: object, text: str) -> object:
    if kind == "shell_call_output" and (runs := objects(output)):
        return [runs[-1] | {"stdout": text, "stderr": ""}]
    if kind in _PLAIN_OUTPUTS or isinstance(output, str):
        return with_result(output, text, "input_text")
    return output
