"""Finds the thread that a request continues, and stores it again after the turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from secrets import token_hex

from cachetools import LRUCache

from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions.identity import Identity
from litellm_context_relay.sessions.session import Session
from litellm_context_relay.sessions.store import ThreadStore
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.sessions.trail import Trail
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.outbox import Write
from litellm_context_relay.wire import Conversation, Reply

_THREADS_PER_SESSION = 12
_SESSION_LIFE = 24 * 3600
_TRAIL_LIFE = 3600


@dataclass(slots=True)
class _Saved:
    """A key's threads as this worker last saved them. The first is the one that `write` stores."""

    threads: Sequence[Thread]
    write: Command | None = None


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

    def save(
        self, session: Session, thread: Thread, conv: Conversation, reply: Reply, settings: ComboSettings
    ) -> Write:
        """Takes the session's new thread as this worker's knowledge. The result stores it."""
        scope, identity = session.scope, session.identity
        if identity.has_id:
            keys, life = [self._store.session_key(scope, identity.part)], max(settings.handoff_ttl, _SESSION_LIFE)
        else:
            keys = Trail(self._store, scope.caller, scope.combo, identity.end_user, conv).left_by(thread, reply)
            life = max(settings.handoff_ttl, _TRAIL_LIFE)
        # A burst of side calls must not push out a thread that has a handoff or a history.
        others = sorted(session.others, key=_worth, reverse=True)
        saved, dropped = _Saved([thread, *others[:_THREADS_PER_SESSION]]), [t.id for t in others[_THREADS_PER_SESSION:]]
        self._saved.update(dict.fromkeys(keys, saved))

        def write(batch: Batch) -> None:
            for key in keys:
                saved.write = self._store.write(batch, scope, key, thread, life, dropped if identity.has_id else None)

        return write

    def _by_id(
        self, batch: Batch, caller: str, combo: str, identity: Identity, conv: Conversation
    ) -> Callable[[bool], tuple[Thread | None, Sequence[Thread]]]:
        key = self._store.session_key(Scope(caller, combo, identity.session), identity.part)
        stored, own = self._store.read_session(batch, key), self._unconfirmed(key)

        def found(answered: bool) -> tuple[Thread | None, Sequence[Thread]]:
            threads = stored() if answered else self._last_known(key)
            if own and _is_newer(own, next((thread for thread in threads if thread.id == own.id), None)):
                threads = [own, *(thread for thread in threads if thread.id != own.id)]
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
                    thread = unconfirmed
                if thread and trail.leads_here(key, thread):
                    # A stranger may have opened with the same words. Only the retry of a broken stream needs to know.
                    return thread if conv.has_history else self._new(identity, conv, after=thread), ()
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
        return saved.threads[0] if saved and not (saved.write and saved.write.answered) else None

    def _last_known(self, key: str) -> list[Thread]:
        saved = self._saved.get(key)
        return list(saved.threads) if saved else []

    def _new(self, identity: Identity, conv: Conversation, after: Thread | None = None) -> Thread:
        thread_id = _thread_id(conv) if identity.has_id else "main"
        new = Thread(id=thread_id, session=identity.session or f"~{token_hex(8)}", at=self._clock())
        return new.model_copy(update={"avoid": after.avoid, "broke_twice": after.broke_twice}) if after else new


def _thread_id(conv: Conversation) -> str:
    return conv.system_digest[:12] or "main"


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
