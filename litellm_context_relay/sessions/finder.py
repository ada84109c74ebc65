"""Finds the thread that a request continues, and stores it again after the turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from secrets import token_hex

from cachetools import LRUCache

from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions.covered import Question, mark
from litellm_context_relay.sessions.identity import Identity
from litellm_context_relay.sessions.session import Session, lead_size, response_mark
from litellm_context_relay.sessions.store import ThreadStore
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.sessions.trail import Trail
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.wire import Conversation, Reply

_THREADS_PER_SESSION = 12
_SESSION_LIFE = 24 * 3600
_TRAIL_LIFE = 3600
_REINDEX_AFTER = 600
_ASKED_CHARACTERS = 256


@dataclass(frozen=True, slots=True)
class _Saved:
    """A key's threads as this worker last saved them. The first is the one that `write` stores."""

    threads: Sequence[Thread]
    write: Command


class SessionFinder:
    """Finds a session by its id or, without one, by the trail that its earlier turns left."""

    def __init__(self, store: ThreadStore, clock: Callable[[], float]) -> None:
        self._store, self._clock = store, clock
        self._saved: LRUCache[str, _Saved] = LRUCache(1500)  # for when Redis is down or full

    def lookup(self, batch: Batch, scope: Scope, identity: Identity, conv: Conversation) -> Callable[[bool], Session]:
        """Adds the reads to `batch`. Tell the result whether Redis answered."""
        caller, combo = scope.caller, scope.combo
        look_up = self._by_id if identity.has_id else self._by_history
        threads = look_up(batch, caller, combo, identity, conv)
        earlier = self._of_format_1(batch, caller, combo, identity, conv)

        def session(answered: bool) -> Session:
            found, others = threads(answered)
            thread = found or earlier() or self._new(identity, conv)
            return Session(replace(scope, session=thread.session), thread, identity, others)

        return session

    def save(self, batch: Batch, session: Session, conv: Conversation, reply: Reply, settings: ComboSettings) -> None:
        now, scope, thread, identity = self._clock(), session.scope, session.thread, session.identity
        thread.at, thread.turns, thread.response = now, thread.turns + 1, response_mark(conv, reply)
        thread.sent_history |= conv.has_history
        if conv.items and (asked := mark(conv, len(conv.items) - 1)) not in thread.asked:
            thread.asked = (thread.asked + asked)[-_ASKED_CHARACTERS:]
        if not identity.has_id:
            life = max(settings.handoff_ttl, _TRAIL_LIFE)
            thread.question = Question.of(conv.items[-1]) if conv.items else None
            for key in Trail(self._store, scope.caller, scope.combo, identity.end_user, conv).left_by(thread, reply):
                self._saved[key] = _Saved(
                    [thread], self._store.write_trail(batch, key, thread, life, sealed=scope.sealed)
                )
                self._store.list_under(batch, scope, key, life)
            return
        key, life = self._store.session_key(scope, identity.part), max(settings.handoff_ttl, _SESSION_LIFE)
        thread.system, thread.marks, thread.lead_size = conv.system_digest, _marks(conv), lead_size(conv)
        if now - thread.indexed_at > _REINDEX_AFTER:
            self._store.list_under(batch, scope, key, life + _REINDEX_AFTER)
            thread.indexed_at = now
        # A burst of side calls must not push out a thread that has a handoff or a history.
        others = sorted(session.others, key=_worth, reverse=True)
        kept, dropped = others[:_THREADS_PER_SESSION], [other.id for other in others[_THREADS_PER_SESSION:]]
        self._saved[key] = _Saved(
            [thread, *kept], self._store.write_session(batch, key, thread, dropped, life, sealed=scope.sealed)
        )

    def _by_id(
        self, batch: Batch, caller: str, combo: str, identity: Identity, conv: Conversation
    ) -> Callable[[bool], tuple[Thread | None, Sequence[Thread]]]:
        key = self._store.session_key(Scope(caller, combo, identity.session), identity.part)
        stored, own = self._store.read_session(batch, key), self._unconfirmed(key)

        def found(answered: bool) -> tuple[Thread | None, Sequence[Thread]]:
            threads = stored() if answered else self._last_known(key)
            if own and _is_newer(own, next((thread for thread in threads if thread.id == own.id), None)):
                threads = [own.model_copy(), *(thread for thread in threads if thread.id != own.id)]
            thread = _continued(threads, conv)
            return thread, [other for other in threads if other is not thread]

        return found

    def _by_history(
        self, batch: Batch, caller: str, combo: str, identity: Identity, conv: Conversation
    ) -> Callable[[bool], tuple[Thread | None, Sequence[Thread]]]:
        trail = Trail(self._store, caller, combo, identity.end_user, conv)
        keys = trail.to_look_at()
        stored, own = self._store.read_trail(batch, keys), {key: self._unconfirmed(key) for key in keys}

        def found(answered: bool) -> tuple[Thread | None, Sequence[Thread]]:
            for key in keys:
                thread = stored(key) if answered else next(iter(self._last_known(key)), None)
                if (unconfirmed := own[key]) and _is_newer(unconfirmed, thread):
                    thread = unconfirmed.model_copy()
                if thread and trail.leads_here(key, thread):
                    # A stranger may have opened with the same words. Only the retry of a broken stream needs to know.
                    return thread if conv.has_history else self._new(identity, conv, avoid=thread.avoid), ()
            return None, ()

        return found

    def _of_format_1(
        self, batch: Batch, caller: str, combo: str, identity: Identity, conv: Conversation
    ) -> Callable[[], Thread | None]:
        """Release 0.1 stored a thread with no regard to its end user, and took a `prompt_cache_key` for an id."""
        is_hint = bool(identity.session) and not identity.has_id
        if not (conv.has_history and (identity.end_user or is_hint)):
            return lambda: None
        if identity.session:
            key = self._store.session_key(Scope(caller, combo, identity.session), identity.agent)
            threads = self._store.read_session(batch, key)
            return lambda: next((_moved(t) for t in threads() if not t.turns and _holds_newest(conv, t)), None)
        keys = Trail(self._store, caller, combo, "", conv).to_look_at()
        stored = self._store.read_trail(batch, keys)
        return lambda: next((thread for thread in map(stored, keys) if thread and not thread.turns), None)

    def _unconfirmed(self, key: str) -> Thread | None:
        """What this worker saved and Redis has not taken: it is on its way, or Redis was down or full."""
        saved = self._saved.get(key)
        return saved.threads[0] if saved and not saved.write.answered else None

    def _last_known(self, key: str) -> list[Thread]:
        saved = self._saved.get(key)
        return [thread.model_copy() for thread in saved.threads] if saved else []

    def _new(self, identity: Identity, conv: Conversation, avoid: str | None = None) -> Thread:
        thread_id = _thread_id(conv) if identity.has_id else "main"
        return Thread(id=thread_id, session=identity.session or f"~{token_hex(8)}", at=self._clock(), avoid=avoid)


def _thread_id(conv: Conversation) -> str:
    return conv.system_digest[:12] or "main"


def _marks(conv: Conversation) -> tuple[str, ...]:
    end = len(conv.items)
    return tuple(conv.digest(at)[:12] for at in sorted({conv.lead, end - 2, end - 1}) if conv.lead <= at < end)


def _digests(conv: Conversation) -> set[str]:
    return {conv.digest(at)[:12] for at in range(conv.lead, len(conv.items))}


def _holds_newest(conv: Conversation, thread: Thread) -> bool:
    return bool(thread.marks) and _digests(conv).issuperset(thread.marks)


def _moved(thread: Thread) -> Thread:
    """The thread as it is stored under another key, which `forget` has yet to hear of."""
    return thread.model_copy(update={"indexed_at": 0})


def _continued(threads: Sequence[Thread], conv: Conversation) -> Thread | None:
    """A request with another system prompt and no message in common is a side call, with a thread of its own."""
    newest_first = sorted(threads, key=lambda thread: thread.at, reverse=True)
    for thread in newest_first:
        if conv.system_digest == thread.system or thread.id == _thread_id(conv):
            return thread
    # A call for a title quotes the user's first message, but it has no answer in it.
    if not (threads and conv.has_history):
        return None
    digests = _digests(conv)
    return next((thread for thread in newest_first if not digests.isdisjoint(thread.marks)), None)


def _is_newer(own: Thread, stored: Thread | None) -> bool:
    return stored is None or (own.since, own.at) >= (stored.since, stored.at)


def _worth(thread: Thread) -> tuple[bool, float]:
    return bool(thread.due or thread.kept or thread.compaction or len(thread.marks) > 2), thread.at
