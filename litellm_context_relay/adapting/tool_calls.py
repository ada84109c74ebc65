"""Gives another model's tool calls what this one expects to have written with them: reasoning, or a signature."""

from itertools import groupby

from litellm_context_relay.adapting.splicing import with_changed_items
from litellm_context_relay.adapting.turns import GO_ON
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire import Conversation, Item, user_item
from litellm_context_relay.wire.values import mapping, objects, sequence, string

NO_REASONING = "(not recorded)"
"""It cannot be blank, because LiteLLM's bridges drop blank reasoning."""
NO_SIGNATURE = "skip_thought_signature_validator"
"""Google's documented placeholder for calls that Gemini did not make."""


def with_reasoning(conv: Conversation) -> Conversation:
    """Gives placeholder reasoning to each assistant turn that has tool calls and none of its own."""
    if _thinking_is_off(conv.body):
        return conv
    if conv.api == "responses":
        raws = _with_reasoning_items(conv.items)
    else:
        mend = _with_reasoning_content if conv.api == "chat" else _with_thinking_block
        raws = [mend(item.raw) if item.calls else item.raw for item in conv.items]
    return with_changed_items(conv, raws)


def _thinking_is_off(body: Json) -> bool:
    thinking = body.get("thinking") or mapping(body.get("extra_body")).get("thinking")
    return mapping(thinking).get("type") == "disabled"


def _with_reasoning_content(message: Json) -> Json:
    if message.get("reasoning_content") or message.get("reasoning_details"):  # the second is OpenRouter's
        return message
    kept = message.get("reasoning") or mapping(message.get("provider_specific_fields")).get("reasoning_content")
    return message | {"reasoning_content": string(kept) or NO_REASONING}


def _with_thinking_block(message: Json) -> Json:
    blocks = sequence(message.get("content"))
    if not blocks or any(string(mapping(block).get("thinking")).strip() for block in blocks):
        return message
    return message | {"content": [{"type": "thinking", "thinking": NO_REASONING, "signature": ""}, *blocks]}


def _with_reasoning_items(items: list[Item]) -> list[Json]:
    """LiteLLM's bridge makes one message of a reasoning item, an optional text after it, and the calls after that."""
    raws: list[Json] = []
    for _, group in groupby(items, key=lambda item: item.role == "assistant"):
        turn = list(group)
        start = next((index for index, item in enumerate(turn) if item.calls), None)
        if start and turn[start - 1].text:
            start -= 1
        turn_raws = [item.raw for item in turn]
        if start is not None and not (start and _is_readable_reasoning(turn[start - 1])):
            turn_raws.insert(start, {"type": "reasoning", "summary": [{"type": "summary_text", "text": NO_REASONING}]})
        raws += turn_raws
    return raws


def _is_readable_reasoning(item: Item) -> bool:
    return item.raw.get("type") == "reasoning" and bool(item.extra.strip())


def with_signatures(conv: Conversation) -> Conversation:
    """Signs the first call of each chat message with the placeholder, unless Gemini has signed it."""
    return with_changed_items(conv, [_signed(item) if item.calls else item.raw for item in conv.items])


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
    return conv.with_items([*(item.raw for item in conv.items), user_item(conv.api, GO_ON)])
