"""What must stay in a request, and how small that can be made."""

from litellm_context_relay.core.records import Json
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.wire import Conversation, is_typed
from litellm_context_relay.wire.conversation import ITEM_TOKENS
from litellm_context_relay.wire.responses import SETTINGS_ITEM
from litellm_context_relay.wire.tools import with_short_descriptions
from litellm_context_relay.wire.values import mapping

_LEAD_SHARE = 0.4  # of the window; where system text and tools take more, tool descriptions are cut
_DESCRIPTION_LENGTHS = (1600, 400, 160)  # characters


def floor(conv: Conversation, tokens: TokenCounter) -> int:
    """The size of what must stay: system text, tools with the shortest descriptions, and the `essential` items."""
    return required_size(with_short_descriptions(conv, _DESCRIPTION_LENGTHS[-1]), tokens)


def required_size(conv: Conversation, tokens: TokenCounter) -> int:
    """Like `floor`, but with the tools as they are."""
    return _lead_size(conv, tokens) + sum(pinned_size(conv, index, tokens) for index in essential(conv))


def description_length(conv: Conversation, tokens: TokenCounter, window: int, limit: int) -> int:
    """The length to which tool descriptions have to be cut, or 0 if they need not be."""
    best, least = 0, _lead_size(conv, tokens)
    pinned = required_size(conv, tokens) - least
    for characters in _DESCRIPTION_LENGTHS:
        if least <= min(window * _LEAD_SHARE, limit - pinned):
            break
        if (size := _lead_size(with_short_descriptions(conv, characters), tokens)) < least:
            best, least = characters, size
    return best


def _lead_size(conv: Conversation, tokens: TokenCounter) -> int:
    return sum(map(tokens.count, conv.fixed)) + conv.size(tokens, 0, conv.lead)


def essential(conv: Conversation) -> list[int]:
    """The indices of the last typed message, of settings in force, and of items that are the only copy of a history."""
    updates = (at for at in range(conv.lead, len(conv.items)) if conv.items[at].raw.get("type") == SETTINGS_ITEM)
    settings = {name: at for at in updates for name in _settings_in(conv.items[at].raw)}.values()
    return [
        index
        for index, item in enumerate(conv.items)
        if index == conv.last_typed or index in settings or any(blob.kind == "compaction" for blob in item.blobs)
    ]


def _settings_in(update: Json) -> list[tuple[str, str]]:
    return [(name, inner) for name, value in update.items() for inner in mapping(value) or [""]]


def pinned_size(conv: Conversation, index: int, tokens: TokenCounter) -> int:
    """The size of an item that stays by itself. Of one with tool results, only what the user typed into it does."""
    item = conv.items[index]
    return tokens.count(item.text) + ITEM_TOKENS if item.role == "tool" else conv.size(tokens, index, index + 1)


def turn_starts(conv: Conversation) -> list[int]:
    """The cuts at which the user or the model speaks. A client's notices stay with the turn before them."""
    return [cut for cut in conv.cuts() if conv.items[cut].role == "assistant" or is_typed(conv.items, cut)]
