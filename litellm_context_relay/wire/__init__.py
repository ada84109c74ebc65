"""The three APIs' wire formats: a neutral view to read, and edits that splice the original items."""

from litellm_context_relay.wire.apis import reply_reader
from litellm_context_relay.wire.content import without_cache_marks
from litellm_context_relay.wire.conversation import Conversation, read
from litellm_context_relay.wire.edits import (
    add_system_text,
    assistant_item,
    lower_output_limit,
    rewrite_item,
    user_item,
    without_thinking,
)
from litellm_context_relay.wire.history import is_typed, typed_text
from litellm_context_relay.wire.reader import ReplyReader
from litellm_context_relay.wire.view import Blob, Item, Reply, ToolCall, ToolResult

__all__ = [
    "Blob",
    "Conversation",
    "Item",
    "Reply",
    "ReplyReader",
    "ToolCall",
    "ToolResult",
    "add_system_text",
    "assistant_item",
    "is_typed",
    "lower_output_limit",
    "read",
    "reply_reader",
    "rewrite_item",
    "typed_text",
    "user_item",
    "without_cache_marks",
    "without_thinking",
]
