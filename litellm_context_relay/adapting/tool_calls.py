"""Gives another model's tool calls what this one expects to have written with them: reasoning, or a signature."""

from litellm_context_relay.adapting.turns import GO_ON
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire import Conversation, Item, user_item
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.values import mapping, objects

NO_REASONING = "(not recorded)"
"""It cannot be blank, because LiteLLM's bridges drop blank reasoning."""
NO_SIGNATURE = "skip_thought_signature_validator"
"""Google's documented placeholder for calls that Gemini did not make."""


def with_reasoning(conv: Conversation) -> Conversation:
    """Gives placeholder reasoning to each assistant turn that has tool calls and none of its own."""
    thinking = conv.body.get("thinking") or mapping(conv.body.get("extra_body")).get("thinking")
    if mapping(thinking).get("type") == "disabled":
        return conv
    return conv.with_items(FORMATS[conv.api].with_reasoning(conv.items, NO_REASONING))


def with_signatures(conv: Conversation) -> Conversation:
    """Signs the first call of each chat message with the placeholder, unless Gemini has signed it."""
    return conv.with_items([_signed(item) if item.calls else item.raw for item in conv.items])


def _signed(item: Item) -> Json:
    calls = objects(item.raw.get("tool_calls"))
    if not calls or any(blob.kind == "reasoning" for blob in item.blobs):
        return item.raw
    signature = {"google": {"thought_signature": NO_SIGNATURE}}
    first = calls[0] | {"extra_content": mapping(calls[0].get("extra_content")) | signature}
    return item.raw | {"tool_calls": [first, *calls[1:]]}


def with_closed_tool_loop(conv: Conversation) -> Conversation:
    """Ends the history with a word from the user. Gemini checks signatures only after the last such message."""
    last = next((item for item in reversed(conv.items) if item.role != "system"), None)
    if last is None or last.role != "tool" or last.text:
        return conv
    return conv.with_items([*conv.raws, user_item(conv.api, GO_ON)])
