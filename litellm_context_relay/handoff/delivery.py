"""Which handoff text, if any, an attempt carries."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from cachetools import LRUCache

from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.records import Json, Scope
from litellm_context_relay.core.text import digest
from litellm_context_relay.handoff.record import Handoff
from litellm_context_relay.handoff.store import HandoffStore
from litellm_context_relay.sessions.covered import Covered
from litellm_context_relay.sessions.session import Session, response_mark
from litellm_context_relay.sessions.thread import DueHandoff, KeptHandoff, Thread
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.summary.render import render_handoff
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


@dataclass(frozen=True, slots=True)
class Delivery:
    """What the search for one account's handoff has found."""

    handoff: HandoffText | None = None
    is_gone: bool = False
    """The handoff that was due has been delivered or has expired, so the session need not look for it again."""


NO_DELIVERY = Delivery()


def may_have_handoff(session: Session, account: str) -> bool:
    """False where there can be none for that account, which takes no read of Redis."""
    return session.thread.kept is not None or _name(session, account) is not None


def after_carrying(thread: Thread, conv: Conversation, reply: Reply, handoff: HandoffText, until: float) -> Json:
    """The changes to a thread whose finished turn has carried a handoff."""
    changes: Json = {"kept": None}
    if handoff.keep:
        # Once a client no longer sends the first messages, the text follows each request to the next.
        latest = () if handoff.covered.opens(conv) else (Covered.of(conv, response_mark(conv, reply)),)
        changes["kept"] = KeptHandoff(digest=digest(handoff.text), until=until, covers=(*latest, handoff.covered))
    if thread.due and handoff.name:
        changes["due"] = DueHandoff(name=thread.due.name, account=thread.due.account, expected_until=0)
    return changes


def _name(session: Session, account: str) -> str | None:
    """The name of the handoff that the session would have for another account than its last."""
    thread = session.thread
    if thread.due and thread.due.account != account:
        return thread.due.name
    # A concurrent turn may have overwritten the note that one is due.
    return session.name if session.identity.has_id and thread.account not in (None, account) else None


class HandoffDelivery:
    """Gives a handoff to the account that a session moves to."""

    def __init__(self, store: HandoffStore, clock: Callable[[], float]) -> None:
        self._store, self._clock = store, clock
        self._kept: LRUCache[tuple[Scope, str], str] = LRUCache(2000)

    async def find(
        self, session: Session, conv: Conversation, previous: str, account: str, settings: ComboSettings
    ) -> Delivery:
        """The text for that account. `conv` and `previous` are as for `Session.continues`."""
        live = NO_DELIVERY
        with suppress(StoreError):
            live = await self._live(session, conv, previous, account, settings)
        return Delivery(live.handoff or await self._kept_text(session, conv, previous, account), live.is_gone)

    def keep(self, batch: Batch, scope: Scope, kept: KeptHandoff, text: str) -> None:
        self._kept[scope, kept.digest] = text
        self._store.keep(batch, scope, kept.digest, text, kept.until - self._clock())

    async def _live(
        self, session: Session, conv: Conversation, previous: str, account: str, settings: ComboSettings
    ) -> Delivery:
        if (name := _name(session, account)) is None:
            return NO_DELIVERY
        (handoff, _), due, now = await self._store.read(session.scope, name), session.thread.due, self._clock()
        if handoff is None or handoff.expires_at.timestamp() <= now:
            return Delivery(is_gone=due is not None and due.expected_until < now)
        if handoff.from_account == account or not session.continues(handoff.messages, conv, previous):
            return NO_DELIVERY
        is_cached = conv.marks_cache or session.thread.is_cached
        harm = is_cached or conv.signed_thinking or bool(previous) or not handoff.messages.opens(conv)
        keep = settings.handoff_delivery == "keep" or (settings.handoff_delivery == "auto" and harm)
        return Delivery(HandoffText(_render(handoff), keep, handoff.messages, name))

    async def _kept_text(self, session: Session, conv: Conversation, previous: str, account: str) -> HandoffText | None:
        kept, anchor = session.thread.kept, session.thread.anchor
        if kept is None or session.thread.account != account or kept.until <= self._clock():
            return None
        # Release 0.1 noted no messages with kept text, but the anchor has those of its last turn.
        covers = kept.covers or ([Covered(count=anchor.count - conv.lead, prefix=anchor.prefix)] if anchor else [])
        covered = next((each for each in reversed(covers) if session.continues(each, conv, previous)), None)
        if covered is None:
            return None
        text = self._kept.get((session.scope, kept.digest))
        with suppress(StoreError):
            text = text or await self._store.read_kept(session.scope, kept.digest)
        return HandoffText(text, True, covered) if text else None


def _render(handoff: Handoff) -> str:
    summary = Summary.model_construct(**{field: getattr(handoff, field) for field in Summary.model_fields})
    return render_handoff(summary, _REASON, handoff.message_count)
