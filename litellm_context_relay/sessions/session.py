"""One request's session: its thread, and which stored text the request may be given."""

from collections.abc import Sequence
from dataclasses import dataclass

from litellm_context_relay.core.records import Json, Scope
from litellm_context_relay.core.text import digest
from litellm_context_relay.sessions.covered import Covered, Question, mark
from litellm_context_relay.sessions.identity import Identity
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.wire import Conversation, Reply

REINDEX_AFTER = 600
"""Seconds after which a thread is listed for `forget` again."""

_ASKED_CHARACTERS = 256
_TURNS_WITHOUT_HISTORY = 2
"""After so many such turns, a client is taken to send none ever. Before that, its user may have cleared the chat."""


@dataclass(frozen=True, slots=True)
class Session:
    """The thread that a request continues, and the other threads under its id."""

    scope: Scope
    thread: Thread
    identity: Identity
    others: Sequence[Thread] = ()

    @property
    def name(self) -> str:
        """Tells this thread from the others under its id."""
        return "-".join(filter(None, (self.identity.part, self.thread.id)))

    def continues(self, covered: Covered, conv: Conversation, previous: str = "") -> bool:
        """Whether text that was made from those messages may go to the request `conv`.

        `previous` is its `previous_response_id`, which `conv` lacks once the stored history has been put in its place.
        """
        messages = len(conv.items) - conv.lead
        if previous and digest(previous) == covered.response:
            return True
        if conv.previous_id:  # its items are not the beginning of its history
            return False
        if covered.opens(conv, self.thread.asked) and messages > covered.count:
            return True
        if not self.identity.has_id:
            return False
        return 0 < covered.still_sent(conv) < messages or (not conv.has_history and self.never_sends_history)

    def after_turn(self, conv: Conversation, reply: Reply, now: float) -> Json:
        """The changes to the thread by which its next turn is recognised."""
        thread, end = self.thread, len(conv.items)
        asked = mark(conv, end - 1) if end else ""
        changes: Json = {
            "at": now,
            "turns": thread.turns + 1,
            "sent_history": thread.sent_history or conv.has_history,
            "asked": thread.asked if asked in thread.asked else (thread.asked + asked)[-_ASKED_CHARACTERS:],
            "response": response_mark(conv, reply),
        }
        if not self.identity.has_id:
            return changes | {"question": Question.of(conv.items[-1]) if end else None}
        marks = tuple(conv.digest(at)[:12] for at in sorted({conv.lead, end - 2, end - 1}) if conv.lead <= at < end)
        indexed_at = now if now - thread.indexed_at > REINDEX_AFTER else thread.indexed_at
        return changes | {
            "system": conv.system_digest,
            "marks": marks,
            "lead_size": lead_size(conv),
            "indexed_at": indexed_at,
        }

    @property
    def never_sends_history(self) -> bool:
        threads = (self.thread, *self.others)
        return self.thread.turns >= _TURNS_WITHOUT_HISTORY and not any(thread.sent_history for thread in threads)

    def is_side_call(self, conv: Conversation) -> bool:
        """Whether the request has a conversation's id without being a turn of it, such as a call for a title."""
        if conv.has_history or self.thread.sent_history:
            return False
        # A title call can come first, but its instructions are shorter than the conversation's own.
        return any(other.sent_history or other.lead_size > lead_size(conv) for other in self.others)

    def may_be_one_shot(self, conv: Conversation) -> bool:
        """Whether the request is a side call, or a first turn with no id. Nothing may follow either."""
        return self.is_side_call(conv) or not (self.identity.has_id or conv.has_history or self.thread.sent_history)


def lead_size(conv: Conversation) -> int:
    """The characters of a request's system text and tools."""
    return sum(map(len, (*conv.fixed, *conv.texts(0, conv.lead))))


def response_mark(conv: Conversation, reply: Reply) -> str:
    """The digest of the reply's id, if the client may name that as its next `previous_response_id`."""
    return digest(reply.id) if reply.id and conv.may_chain else ""
