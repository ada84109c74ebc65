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
from litellm_context_relay.sessions.covered import Covered
from litellm_context_relay.sessions.session import Session, response_mark
from litellm_context_relay.sessions.thread import DueHandoff, KeptHandoff
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.summary import Summary, render_handoff
from litellm_context_relay.wire import Conversation, Reply

_REASON = "The account that served this conversation was running out of quota."


@dataclass(frozen=True, slots=True)
class HandoffText:
    """A handoff as it is added to the system text."""

    text: str
    keep: bool
    """Later turns on the same account carry it too."""
    covered: Covered
    """The messages by whose continuing the request has got it."""
    name: str | None = None
    """The stored record, to delete once a reply that carried it has finished. None for text that is only kept."""


class HandoffDelivery:
    """Gives a handoff to the account that a session moves to, and deletes it once it has arrived."""

    def __init__(self, store: HandoffStore, clock: Callable[[], float]) -> None:
        self._store, self._clock = store, clock
        self._kept: LRUCache[tuple[Scope, str], str] = LRUCache(2000)

    async def text_for(
        self, session: Session, conv: Conversation, previous: str, account: str, settings: ComboSettings
    ) -> HandoffText | None:
        """The text for that account. Redis is asked only on a switch, until its handoff has been consumed.

        `conv` and `previous` are as for `Session.continues`.
        """
        try:
            live = await self._live(session, conv, previous, account, settings)
            return live or await self._kept_text(session, conv, previous, account)
        except StoreError:
            return await self._kept_text(session, conv, previous, account, ask_redis=False)

    def carried(
        self,
        batch: Batch,
        session: Session,
        conv: Conversation,
        reply: Reply,
        handoff: HandoffText,
        settings: ComboSettings,
    ) -> None:
        """Notes in the session what its finished turn carried."""
        thread = session.thread
        thread.kept = None
        if handoff.keep:
            # Once a client no longer sends the first messages, the text follows each request to the next.
            latest = () if handoff.covered.opens(conv) else (Covered.of(conv, response_mark(conv, reply)),)
            until, name = self._clock() + settings.handoff_ttl, digest(handoff.text)
            thread.kept = KeptHandoff(digest=name, until=until, covers=(*latest, handoff.covered))
            self._kept[session.scope, name] = handoff.text
            self._store.keep(batch, session.scope, name, handoff.text, settings.handoff_ttl)
        if thread.due and handoff.name:
            thread.due = DueHandoff(name=thread.due.name, account=thread.due.account, expected_until=0)

    async def consume(self, scope: Scope, handoff: HandoffText | None) -> None:
        if handoff and handoff.name:
            await self._store.delete(scope, handoff.name)

    async def _live(
        self, session: Session, conv: Conversation, previous: str, account: str, settings: ComboSettings
    ) -> HandoffText | None:
        thread = session.thread
        if thread.due and thread.due.account != account:
            name = thread.due.name
        elif session.identity.has_id and thread.account not in (None, account):
            name = session.name  # a concurrent turn may have overwritten the note that one is due
        else:
            return None
        handoff, _ = await self._store.read(session.scope, name)
        now = self._clock()
        if handoff is None or handoff.expires_at.timestamp() <= now:
            if thread.due and thread.due.expected_until < now:
                thread.due = None
            return None
        if handoff.from_account == account or not session.continues(handoff.messages, conv, previous):
            return None
        harm = conv.marks_cache or conv.signed_thinking or bool(previous) or not handoff.messages.opens(conv)
        keep = settings.handoff_delivery == "keep" or (settings.handoff_delivery == "auto" and harm)
        return HandoffText(_render(handoff), keep, handoff.messages, name)

    async def _kept_text(
        self, session: Session, conv: Conversation, previous: str, account: str, *, ask_redis: bool = True
    ) -> HandoffText | None:
        kept, anchor = session.thread.kept, session.thread.anchor
        if kept is None or session.thread.account != account or kept.until <= self._clock():
            return None
        # Release 0.1 noted no messages with kept text, but the anchor has those of its last turn.
        covers = kept.covers or ([Covered(count=anchor.count - conv.lead, prefix=anchor.prefix)] if anchor else [])
        covered = next((each for each in reversed(covers) if session.continues(each, conv, previous)), None)
        if covered is None:
            return None
        text = self._kept.get((session.scope, kept.digest))
        if text is None and ask_redis:
            text = await self._store.read_kept(session.scope, kept.digest)
        return HandoffText(text, True, covered) if text else None


def _render(handoff: Handoff) -> str:
    summary = Summary.model_construct(**{field: getattr(handoff, field) for field in Summary.model_fields})
    return render_handoff(summary, _REASON, handoff.message_count)
