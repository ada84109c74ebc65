"""Which handoff text, if any, an attempt carries."""

from collections.abc import Callable
from dataclasses import dataclass

from cachetools import LRUCache

from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.digest import digest
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.records import Scope
from litellm_context_relay.handoff.record import Handoff
from litellm_context_relay.handoff.store import HandoffStore
from litellm_context_relay.sessions.finder import Session
from litellm_context_relay.sessions.thread import DueHandoff, KeptHandoff
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.summary import Summary, render_handoff
from litellm_context_relay.wire import Conversation

_REASON = "The account that served this conversation was running out of quota."


@dataclass(frozen=True, slots=True)
class HandoffText:
    """A handoff as it is added to the system text."""

    text: str
    keep: bool
    """Later turns on the same account carry it too."""
    name: str | None = None
    """The stored record, to delete once a reply that carried it has finished. None for text that is only kept."""


class HandoffDelivery:
    """Gives a handoff to the account that a session moves to, and deletes it once it has arrived."""

    def __init__(self, store: HandoffStore, clock: Callable[[], float]) -> None:
        self._store, self._clock = store, clock
        self._kept: LRUCache[tuple[Scope, str], str] = LRUCache(2000)

    async def text_for(
        self, session: Session, conv: Conversation, account: str, settings: ComboSettings
    ) -> HandoffText | None:
        """The text for that account. Redis is asked only on a switch, until its handoff has been consumed."""
        try:
            return await self._live(session, conv, account, settings) or await self._kept_text(session, account)
        except StoreError:
            return await self._kept_text(session, account, ask_redis=False)

    def carried(self, batch: Batch, session: Session, handoff: HandoffText | None, settings: ComboSettings) -> None:
        """Notes in the session what its finished turn carried."""
        thread, kept = session.thread, None
        if handoff and handoff.keep:
            kept = KeptHandoff(digest=digest(handoff.text), until=self._clock() + settings.handoff_ttl)
            self._kept[session.scope, kept.digest] = handoff.text
            self._store.keep(batch, session.scope, kept.digest, handoff.text, settings.handoff_ttl)
        thread.kept = kept
        if thread.due and handoff and handoff.name:
            thread.due = DueHandoff(name=thread.due.name, account=thread.due.account, expected_until=0)

    async def consume(self, scope: Scope, handoff: HandoffText | None) -> None:
        if handoff and handoff.name:
            await self._store.delete(scope, handoff.name)

    async def _live(
        self, session: Session, conv: Conversation, account: str, settings: ComboSettings
    ) -> HandoffText | None:
        thread = session.thread
        if thread.due and thread.due.account != account:
            name = thread.due.name
        elif session.identity and thread.account not in (None, account):
            name = session.name  # a concurrent turn may have overwritten the note that one is due
        else:
            return None
        handoff, _ = await self._store.read(session.scope, name)
        now = self._clock()
        if handoff is None or handoff.expires_at.timestamp() <= now:
            if thread.due and thread.due.expected_until < now:
                thread.due = None
            return None
        chained = bool(conv.body.get("previous_response_id"))
        covered = conv.prefix(conv.lead + handoff.covered) == handoff.covers
        if handoff.from_account == account or not (covered or session.identity or chained):
            return None
        harm = conv.marks_cache or conv.signed_thinking or not covered
        keep = settings.handoff_delivery == "keep" or (settings.handoff_delivery == "auto" and harm)
        return HandoffText(_render(handoff), keep, name)

    async def _kept_text(self, session: Session, account: str, *, ask_redis: bool = True) -> HandoffText | None:
        kept = session.thread.kept
        if kept is None or session.thread.account != account or kept.until <= self._clock():
            return None
        text = self._kept.get((session.scope, kept.digest))
        if text is None and ask_redis:
            text = await self._store.read_kept(session.scope, kept.digest)
        return HandoffText(text, keep=True) if text else None


def _render(handoff: Handoff) -> str:
    summary = Summary.model_construct(**{field: getattr(handoff, field) for field in Summary.model_fields})
    return render_handoff(summary, _REASON, handoff.message_count)
