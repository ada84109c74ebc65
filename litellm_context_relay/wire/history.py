"""The structure of a history: what leads it, what the user typed, and where it can be cut."""

import re

from litellm_context_relay.wire.view import Item

_ENVIRONMENT = ("<environment_context>", "<user_instructions>", "# AGENTS.md instructions")
"""How the user item starts in which Codex describes its surroundings."""
_NOTICE = re.compile(r"\s*<(system-reminder|environment_context|turn_aborted|subagent_notification)>")
"""What clients add to a conversation in the user's name."""


def count_lead(items: list[Item]) -> int:
    """The number of leading items that hold system text, or Codex's description of its environment."""
    for index, item in enumerate(items):
        # A history needs one message of its own, so the last one is never taken for the environment.
        describes = item.role == "user" and index + 1 < len(items) and _is_environment(item)
        if item.role != "system" and not describes:
            return index
    return len(items)


def _is_environment(item: Item) -> bool:
    if item.text.startswith(_ENVIRONMENT[0]):
        return not typed_text(item)
    return item.text.startswith(_ENVIRONMENT)


def typed_text(item: Item) -> str:
    """The user's own words in an item, without the notices that a client put before them."""
    if item.role not in ("user", "tool"):
        return ""
    text, at = item.text, 0
    while notice := _NOTICE.match(text, at):
        end = text.find(closing := f"</{notice[1]}>", notice.end())
        if end < 0:
            break
        at = end + len(closing)
    return text[at:].strip()


def is_typed(item: Item) -> bool:
    """Whether an item holds something that the user typed or attached."""
    return bool(typed_text(item)) or (item.role == "user" and bool(item.media or item.blobs or item.extra))


def ends_in_results(items: list[Item]) -> bool:
    for item in reversed(items):
        if item.role in ("assistant", "tool") or is_typed(item):
            return item.role == "tool"
    return False


def find_cuts(items: list[Item], lead: int) -> list[int]:
    """The indices before which a history can be cut without parting a tool call from its result.

    The items of one answer also stay together, since providers refuse a reasoning item without the item after it.
    """
    answered_at = list(range(len(items)))
    asked_at: dict[str, int] = {}
    for index, item in enumerate(items):
        for result in item.results:
            answered_at[asked_at.get(result.call_id, index)] = index
        for call in item.calls:
            asked_at[call.id] = index  # some servers reuse ids, so a result belongs to the newest such call
    cuts, open_until = [], -1
    for index, item in enumerate(items):
        if index > max(lead, open_until) and item.role != "tool" and not _continues(items[index - 1], item):
            cuts.append(index)
        open_until = max(open_until, answered_at[index])
    return cuts


def _continues(before: Item, item: Item) -> bool:
    return before.role == item.role == "assistant"
