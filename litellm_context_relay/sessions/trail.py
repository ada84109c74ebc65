"""How a conversation with no id is recognised: each turn leaves its thread under keys made from its messages."""

from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from litellm_context_relay.core.text import digest
from litellm_context_relay.sessions.covered import ending
from litellm_context_relay.sessions.store import ThreadStore
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.wire import Conversation, Reply

_LOOKS = 16
"""How many turns back a history is searched."""


@dataclass(frozen=True)
class Trail:
    """The keys of one request's turn, and of the turns before it."""

    store: ThreadStore
    caller: str
    combo: str
    end_user: str
    conv: Conversation

    def left_by(self, thread: Thread, reply: Reply) -> list[str]:
        """The keys under which the next turn will look for this one."""
        conv, end = self.conv, len(self.conv.items)
        keys = [self._of_response(thread.response)] if thread.response else []
        if conv.previous_id:
            # The retry of a broken stream names the same response again.
            return keys if reply.finished else [self._of_response(digest(conv.previous_id))]
        keys.append(self._of_messages(end))
        if thread.question:
            keys.append(self._of_bare_question(end))
        if not conv.has_history and reply.text:
            keys.append(self._of_first_answer(end, "".join(reply.text)))
        return keys

    def to_look_at(self) -> list[str]:
        """The keys that earlier turns may have left, the likeliest first."""
        conv = self.conv
        if conv.previous_id:
            return [self._of_response(digest(conv.previous_id))]
        keys = [self._of_messages(end) for end in (len(conv.items), *self._answers)]
        if self._answers:
            keys.insert(2, self._of_bare_question(self._answers[0]))
        if len(self._answers) == 1:
            keys.insert(1, self._of_first_answer(self._answers[0], conv.items[self._answers[0]].text))
        return keys

    def leads_here(self, key: str, thread: Thread) -> bool:
        """Whether a thread that was found under `key` is this conversation's. Most keys leave no doubt."""
        if self.conv.previous_id or not self._answers or key != self._of_bare_question(self._answers[0]):
            return True
        return thread.question is not None and thread.question.is_resent_bare(self.conv.items[self._answers[0] - 1])

    @cached_property
    def _answers(self) -> list[int]:
        """Where the history's answers begin, newest first. An earlier request ended at each."""
        items = self.conv.items
        newest_first = range(len(items) - 1, self.conv.lead, -1)
        starts = (at for at in newest_first if items[at].role == "assistant" and items[at - 1].role != "assistant")
        return list(islice(starts, _LOOKS))

    def _of_messages(self, end: int) -> str:
        return self._key(self._opening, self.conv.prefix(end))

    def _of_first_answer(self, end: int, answer: str) -> str:
        """Many people open with the same greeting, and the answers tell their conversations apart."""
        return self._key(self._opening, digest(self.conv.prefix(end) + answer.strip()))

    def _of_bare_question(self, end: int) -> str:
        """The same whether or not the last message has retrieved passages before it."""
        before = self.conv.prefix(end - 1)
        step = digest(f"bare {before or ending(self.conv.items[end - 1], 3)}")
        return self._key(self._opening if before else step[:8], step)

    def _of_response(self, response: str) -> str:
        return self._key(response[:8], response)

    @property
    def _opening(self) -> str:
        return self.conv.prefix(self.conv.lead + 1)[:8]

    def _key(self, slot: str, step: str) -> str:
        return self.store.trail_key(
            self.caller, self.combo, slot, digest(self.end_user + step) if self.end_user else step
        )
