"""The structure of a history: what leads it, what the user typed, and where it can be cut."""

import re
from collections.abc import Sequence

from litellm_context_relay.wire.view import Item

_ENVIRONMENT = ("<environment_context>", "<user_instructions>", "# AGENTS.md instructions")
"""How the user item starts in which Codex describes its surroundings."""
_OPENING_TAG = re.compile(r'\s*<([\w-]{1,60})(?: about="[^"]*")?>')
_CLOSING_TAG = re.compile(r"</([\w-]{1,60})>\Z")
_NOTICE_NAME = re.compile(
    r"(?:system|environment|ide|editor|workspace|local-command|turn|earlier)[_-].+|.+[_-](?:reminder|notice|notification|hook)"
)
"""The tags round what clients add in the user's name. Other tags, such as `user_query`, hold the user's own text."""
_TOOL_CAPTION = re.compile(r".{0,60}\btool (?:result|call|output|response).{0,60}|", re.I)
"""What stands beside a tool's picture, which the chat API takes only in a user message."""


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
    """The user's own words in an item, without the notices that a client put before or after them."""
    if item.role not in ("user", "tool"):
        return ""
    text, start, end = item.text, 0, len(item.text)
    while (tag := _OPENING_TAG.match(text, start)) and _NOTICE_NAME.fullmatch(tag[1]):
        if (at := text.find(closing := f"</{tag[1]}>", tag.end())) < 0:
            break
        start = at + len(closing)
    while _NOTICE_NAME.fullmatch(name := _last_tag(text, start, end)):
        if (at := text.rfind(f"<{name}", start, end)) < 0:
            break
        end = at
    return text[start:end].strip()


def _last_tag(text: str, start: int, end: int) -> str:
    tag = _CLOSING_TAG.search(text[max(start, end - 100) : end].rstrip())
    return tag[1] if tag else ""


def is_typed(items: Sequence[Item], index: int) -> bool:
    """Whether an item holds something that the user typed or attached."""
    item, text = items[index], typed_text(items[index])
    if item.attachments and index and items[index - 1].role == "tool" and _TOOL_CAPTION.fullmatch(text):
        return False
    return bool(text) or (item.role == "user" and bool(item.attachments or item.blobs or item.extra))


def ends_in_results(items: list[Item]) -> bool:
    for index in reversed(range(len(items))):
        if items[index].role in ("assistant", "tool") or is_typed(items, index):
            return items[index].role == "tool"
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
        continues = item.role == "tool" or item.role == items[index - 1].role == "assistant"
        if index > max(lead, open_until) and not continues:
            cuts.append(index)
        open_until = max(open_until, answered_at[index])
    return cuts
