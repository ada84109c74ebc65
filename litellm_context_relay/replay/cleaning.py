"""Makes a history acceptable to one account. Pure."""

from collections.abc import Mapping

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.replay.blobs import Owner
from litellm_context_relay.replay.call_ids import with_accepted_call_ids
from litellm_context_relay.replay.dialects import is_claude
from litellm_context_relay.replay.strip import strip
from litellm_context_relay.replay.verdicts import refused_marks
from litellm_context_relay.wire import Conversation, Item, without_thinking
from litellm_context_relay.wire.parameters import asks_for_reasoning
from litellm_context_relay.wire.values import mapping


def clean(
    conv: Conversation, owners: Mapping[str, Owner], account: Account, variant: str, *, thorough: bool
) -> tuple[Conversation, set[str]]:
    """The conversation as `account` may be sent it, which is `conv` itself if it can, and the marks that went."""
    gone = refused_marks(conv, owners, account.id, variant, thorough=thorough)
    cleaned = conv
    if gone:
        raws = strip(conv, gone)
        if len(raws) != len(conv.items) or any(raw is not item.raw for raw, item in zip(raws, conv.items, strict=True)):
            cleaned = conv.with_items(raws)
    cleaned = with_accepted_call_ids(cleaned, account, owners, gone)
    if (gone or variant or thorough) and _misses_thinking(cleaned, account):
        cleaned = without_thinking(cleaned).with_fields(reasoning_effort=None, reasoning=None)
    return cleaned, gone


def _misses_thinking(conv: Conversation, account: Account) -> bool:
    """With a thinking budget, Claude refuses an open tool loop that does not start with thinking. Adaptive is free."""
    if not is_claude(account) or not conv.in_tool_loop or not asks_for_reasoning(conv.body):
        return False
    if mapping(conv.body.get("thinking")).get("type") in ("adaptive", "disabled"):
        return False
    return not any(blob.kind == "thinking" for item in _open_turn(conv.items) for blob in item.blobs)


def _open_turn(items: list[Item]) -> list[Item]:
    answered = False
    for index in range(len(items) - 1, -1, -1):
        if answered and items[index].role == "user":
            return items[index + 1 :]
        answered = answered or items[index].role == "assistant"
    return items
