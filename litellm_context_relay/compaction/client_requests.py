"""Requests in which a client asks for a summary of its own. The answer replaces the client's history for good."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from litellm_context_relay.compaction import notes
from litellm_context_relay.compaction.required import floor
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.wire import Conversation, Item, rewrite_item

_CODEX_KIND = re.compile(r'"request_kind"\s*:\s*"compaction"')
# Codex and Claude Code add their request to the history.
_REQUESTS = ("You are performing a CONTEXT CHECKPOINT COMPACTION", "Your task is to create a detailed summary of ")
_ABOUT = re.compile(r"\. Create|(?:the|this) (?:RECENT portion of the )?conversation")
# opencode and pi use a system prompt of their own, and no tools.
_SYSTEM = re.compile(r"You are (?:an? (?:anchored )?context summarization|a helpful AI assistant tasked with summariz)")
_SEARCHED = 20_000  # characters at the end of the last message
_LEAST_ROOM = 400
_SUMMARY_TOKENS = 2000


def is_client_compaction(conv: Conversation, headers: Mapping[str, str]) -> bool:
    """Whether Codex, Claude Code, opencode or pi is compacting its history. Header names are in lower case."""
    if _CODEX_KIND.search(headers.get("x-codex-turn-metadata", "")):
        return True
    if conv.items and conv.items[-1].raw.get("type") == "compaction_trigger":
        return True
    system_texts = (*conv.fixed[:1], *(item.text for item in conv.items[: conv.lead]))
    if any(_SYSTEM.search(text, 0, 200) for text in system_texts):
        return True
    last = conv.last_typed
    if last is None or any(item.role != "system" for item in conv.items[last + 1 :]):
        return False
    text = "\n" + conv.items[last].text[-_SEARCHED:]
    return any(_ABOUT.match(text.partition("\n" + request)[2]) for request in _REQUESTS)


@dataclass(frozen=True, slots=True)
class SplitMessage:
    """The one message into which opencode and pi write their whole history, when it is too large to send.

    Its opening holds the task and its ending the newest turns and the client's instructions, so the middle goes.
    """

    conv: Conversation
    index: int
    opening: str
    middle: str
    ending: str
    summary_tokens: int

    @property
    def unread(self) -> list[Item]:
        """The middle, for the summariser, as a document that the user attached."""
        return [Item({}, "user", extra=self.middle)]

    def joined(self, summary: Summary | None, tokens: TokenCounter) -> Conversation:
        """The request with `summary` in place of the middle."""
        section = notes.summary_section(summary, self.summary_tokens, tokens)
        mark = f"[{len(self.middle)} characters cut{'. A summary of them follows.' if section else ''}]"
        text = "\n".join(filter(None, (self.opening, mark, section, self.ending)))
        raws = self.conv.raws
        raws[self.index] = rewrite_item(self.conv.api, self.conv.items[self.index], text=text)
        return self.conv.with_items(raws)


def split_message(conv: Conversation, tokens: TokenCounter, limit: int) -> SplitMessage | None:
    """None if the last message fits as it is. Raises CannotFit if too little of it would."""
    if (least := floor(conv, tokens)) <= limit:
        return None
    index = conv.last_typed
    text = "" if index is None else conv.items[index].text
    size = tokens.count(text)
    room = max(limit - (conv.total(tokens) - size), (limit - (least - size)) // 2) - 40
    if index is None or room < _LEAST_ROOM:
        raise CannotFit(least)
    summary_tokens = min(_SUMMARY_TOKENS, room // 4)
    room -= summary_tokens
    keep = len(text) * room // size
    while (excess := tokens.count(text[: keep // 8]) + tokens.count(text[keep // 8 - keep :]) - room) > 0:
        keep = keep * room // (room + excess) - 1
    start, stop = keep // 8, len(text) + keep // 8 - keep
    return SplitMessage(conv, index, text[:start], text[start:stop], text[stop:], summary_tokens)
