"""Edits that work the same way on the three APIs. Each returns a copy."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.content import with_more_text
from litellm_context_relay.wire.conversation import Conversation
from litellm_context_relay.wire.messages import rewrite_message
from litellm_context_relay.wire.responses import item_type, rewrite_output
from litellm_context_relay.wire.values import mapping, objects, string, whole_number, without
from litellm_context_relay.wire.view import Item

LEAST_THINKING_BUDGET = 1024
LEAST_RESPONSES_OUTPUT = 16

_TEXT_FIELD = {"message": "content", "function_call_output": "output", "custom_tool_call_output": "output"}
_NOTHING: Mapping[str, str] = MappingProxyType({})


def user_item(api: Api, text: str) -> Json:
    if api == "responses":
        return {"type": "message", "role": "user", "content": [{"type": "input_text", "text": text}]}
    return {"role": "user", "content": text}


def assistant_item(api: Api, text: str) -> Json:
    if api == "responses":
        return {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": text}]}
    return {"role": "assistant", "content": text}


def rewrite_item(
    api: Api,
    item: Item,
    *,
    text: str | None = None,
    results: Mapping[str, str] = _NOTHING,
    drop_media: bool = False,
) -> Json:
    """The item with those parts replaced. `results` go by call id."""
    if api == "responses" and item_type(item.raw) not in ("message", "agent_message"):
        # Built-in tools have fixed shapes with no place for a note, so most of their items come back unchanged.
        return rewrite_output(item.raw, results, drop_media) if item.results and "output" in item.raw else item.raw
    # A message with calls or results is in chat's form, which LiteLLM's bridges accept on Responses too.
    text_type = "text" if item.calls or item.results else FORMATS[api].text_type(item.role)
    return rewrite_message(item.raw, text, results, drop_media, text_type)


def add_system_text(conv: Conversation, text: str) -> Conversation:
    """Appends `text` inside the leading system text, or makes some where there is none."""
    field, raws = FORMATS[conv.api].system_field, conv.raws
    text_type = FORMATS[conv.api].text_type("system")
    leading = (i for i in range(conv.lead) if conv.items[i].role == "system" and item_type(raws[i]) == "message")
    first = next(leading, None)
    # In a chain an input item would stay for good, while instructions last one turn.
    if field and (first is None or conv.body.get(field) or conv.body.get("previous_response_id")):
        return conv.with_fields(**{field: with_more_text(conv.body.get(field), text, text_type)})
    if first is None:
        return conv.with_items([{"role": "system", "content": text}, *raws])
    raws[first] = raws[first] | {"content": with_more_text(raws[first].get("content"), text, text_type)}
    return conv.with_items(raws)


def last_input(items: Sequence[Item]) -> int | None:
    """The index of the last user message or tool result, if it takes more text. A built-in tool's result does not."""
    index = next((at for at in reversed(range(len(items))) if items[at].role in ("user", "tool")), None)
    return index if index is not None and item_type(items[index].raw) in _TEXT_FIELD else None


def with_text_after(api: Api, raw: Json, text: str) -> Json:
    """A copy of an item that `last_input` gave, with `text` after all that it holds and after a user's cache mark."""
    field = _TEXT_FIELD[item_type(raw)]
    content, text_type = raw.get(field), FORMATS[api].text_type("user")
    is_marked = "cache_control" in raw and raw.get("role") == "user"
    # Claude Code sends one message now as a block and later as a string, and both must give the same result.
    if isinstance(content, str) and content and (api == "messages" or is_marked):
        content = [{"type": text_type, "text": content}]
    if is_marked and (blocks := objects(content)):
        content = [*blocks[:-1], blocks[-1] | {"cache_control": raw["cache_control"]}]
        raw = without(raw, "cache_control")
    return raw | {field: with_more_text(content, text, text_type)}


def is_cached_to_its_end(conv: Conversation) -> bool:
    """Whether a cache mark would follow the text that `with_text_after` adds: one on the body or a tool message."""
    last = conv.items[-1].raw
    return bool(conv.body.get("cache_control") or (last.get("role") == "tool" and last.get("cache_control")))


def lower_output_limit(conv: Conversation, limit: int) -> Conversation:
    """Lowers an output limit that is above `limit`. A thinking budget has to stay under it."""
    limit = max(limit, LEAST_RESPONSES_OUTPUT if conv.api == "responses" else 1)
    too_high = [field for field in FORMATS[conv.api].output_fields if (whole_number(conv.body.get(field)) or 0) > limit]
    if not too_high:
        return conv
    conv = conv.with_fields(**dict.fromkeys(too_high, limit))
    thinking = mapping(conv.body.get("thinking"))
    if (whole_number(thinking.get("budget_tokens")) or 0) < limit:
        return conv
    if limit <= LEAST_THINKING_BUDGET:
        return without_thinking(conv)
    return conv.with_fields(thinking=thinking | {"budget_tokens": max(LEAST_THINKING_BUDGET, limit // 2)})


def without_thinking(conv: Conversation) -> Conversation:
    """Turns thinking off, and with it the context edit that Anthropic refuses without thinking."""
    fields: Json = {"thinking": None}
    management = mapping(conv.body.get("context_management"))
    if edits := objects(management.get("edits")):
        kept = [edit for edit in edits if not string(edit.get("type")).startswith("clear_thinking")]
        fields["context_management"] = management | {"edits": kept} if kept else None
    return conv.with_fields(**fields)
