"""Finds the thread that a request continues, and stores it again after the turn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

from cachetools import LRUCache

from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.digest import digest
from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions.identity import Identity
from litellm_context_relay.sessions.store import ThreadStore
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.wire import Conversation

_THREADS_PER_SESSION = 12
_TRAIL_LOOKS = 16
"""How many turns back a history without an id is searched."""
_SESSION_LIFE = 24 * 3600
_TRAIL_LIFE = 3600
_REINDEX_AFTER = 600


@dataclass(slots=True)
class Session:
    """The thread that a request continues, and the other threads under its id."""

    scope: Scope
    thread: Thread
    identity: Identity | None
    """None where the request was recognised by its history."""
    others: Sequence[Thread] = ()

    @property
    def name(self) -> str:
        """Tells this thread from the others under its id."""
        agent = self.identity.agent if self.identity else ""
        return f"{agent}-{self.thread.id}" if agent else self.thread.id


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

    def lookup(
        self, batch: Batch, caller: str, combo: str, identity: Identity | None, conv: Conversation
    ) -> Callable[[bool], Session]:
        """Adds the read to `batch`. Tell the result whether Redis answered."""
        if identity is None:
            return self._lookup_trail(batch, caller, combo, conv)
        scope = Scope(caller, combo, identity.session)
        key = self._store.session_key(scope, identity.agent)
        stored, own = self._store.read_session(batch, key), self._unconfirmed(key)

        def session(answered: bool) -> Session:
            threads = stored() if answered else self._last_known(key)
            if own and _is_newer(own, next((thread for thread in threads if thread.id == own.id), None)):
                threads = [own.model_copy(), *(thread for thread in threads if thread.id != own.id)]
            thread = _continued(threads, conv) or self._new(conv.system_digest[:12] or "main", scope.session)
            return Session(scope, thread, identity, [other for other in threads if other.id != thread.id])

        return session

    def save(
        self, batch: Batch, session: Session, conv: Conversation, reply_id: str | None, settings: ComboSettings
    ) -> None:
        """`reply_id` is that of a response from which the client may chain."""
        now, scope, thread = self._clock(), session.scope, session.thread
        thread.at = now
        if session.identity is None:
            life = max(settings.handoff_ttl, _TRAIL_LIFE)
            keys = [self._step_key(scope.caller, scope.combo, conv, len(conv.items))] * (not _previous_id(conv))
            for key in keys + ([self._chain_key(scope.caller, scope.combo, reply_id)] if reply_id else []):
                self._saved[key] = _Saved([thread], self._store.write_trail(batch, key, thread, life))
                self._store.list_under(batch, scope, key, life)
            return
        key, life = self._store.session_key(scope, session.identity.agent), max(settings.handoff_ttl, _SESSION_LIFE)
        thread.system, thread.marks = conv.system_digest, _marks(conv)
        if now - thread.indexed_at > _REINDEX_AFTER:
            self._store.list_under(batch, scope, key, life + _REINDEX_AFTER)
            thread.indexed_at = now
        # A burst of side calls must not push out a thread that has a handoff or a history.
        others = sorted(session.others, key=_worth, reverse=True)
        kept, dropped = others[:_THREADS_PER_SESSION], [other.id for other in others[_THREADS_PER_SESSION:]]
        self._saved[key] = _Saved([thread, *kept], self._store.write_session(batch, key, thread, dropped, life))

    def _unconfirmed(self, key: str) -> Thread | None:
        """What this worker saved and Redis has not taken: it is on its way, or Redis was down or full."""
        saved = self._saved.get(key)
        return saved.threads[0] if saved and not saved.write.answered else None

    def _last_known(self, key: str) -> list[Thread]:
        saved = self._saved.get(key)
        return [thread.model_copy() for thread in saved.threads] if saved else []

    def _lookup_trail(self, batch: Batch, caller: str, combo: str, conv: Conversation) -> Callable[[bool], Session]:
        if previous := _previous_id(conv):
            keys = [self._chain_key(caller, combo, previous)]
        else:
            keys = [self._step_key(caller, combo, conv, end) for end in _request_ends(conv)]
        stored, own = self._store.read_trail(batch, keys), next(filter(None, map(self._unconfirmed, keys)), None)

        def session(answered: bool) -> Session:
            known = (thread for key in keys for thread in self._last_known(key))
            thread = stored() if answered else next(known, None)
            if own and _is_newer(own, thread):
                thread = own.model_copy()
            if thread is None:
                thread = self._new("main", f"~{digest(keys[0])[:16]}")
            return Session(Scope(caller, combo, thread.session), thread, None)

        return session

    def _new(self, thread_id: str, session: str) -> Thread:
        return Thread(id=thread_id, session=session, at=self._clock())

    def _step_key(self, caller: str, combo: str, conv: Conversation, end: int) -> str:
        return self._store.trail_key(caller, combo, conv.prefix(conv.lead + 1)[:8], conv.prefix(end))

    def _chain_key(self, caller: str, combo: str, response_id: str) -> str:
        step = digest(response_id)
        return self._store.trail_key(caller, combo, step[:8], step)


def _previous_id(conv: Conversation) -> str | None:
    previous = conv.body.get("previous_response_id")
    return previous if isinstance(previous, str) and previous else None


def _request_ends(conv: Conversation) -> list[int]:
    """Where this request and the earlier ones of its history ended, newest first."""
    items = conv.items
    answers = (
        at
        for at in range(len(items) - 1, conv.lead, -1)
        if items[at].role == "assistant" and items[at - 1].role != "assistant"
    )
    return [len(items), *islice(answers, _TRAIL_LOOKS)]


def _marks(conv: Conversation) -> tuple[str, ...]:
    end = len(conv.items)
    return tuple(conv.digest(at)[:12] for at in sorted({conv.lead, end - 2, end - 1}) if conv.lead <= at < end)


def _continued(threads: Sequence[Thread], conv: Conversation) -> Thread | None:
    """A request with another system prompt and no message in common is a side call, with a thread of its own."""
    newest_first = sorted(threads, key=lambda thread: thread.at, reverse=True)
    for thread in newest_first:
        if conv.system_digest == thread.system or thread.id == (conv.system_digest[:12] or "main"):
            return thread
    # A call for a title quotes the user's first message, but it has no answer in it.
    if not threads or not any(item.role == "assistant" for item in conv.items):
        return None
    digests = {conv.digest(at)[:12] for at in range(conv.lead, len(conv.items))}
    return next((thread for thread in newest_first if not digests.isdisjoint(thread.marks)), None)


def _is_newer(own: Thread, stored: Thread | None) -> bool:
    return stored is None or (own.since, own.at) >= (stored.since, stored.at)


def _worth(thread: Thread) -> tuple[bool, float]:
    return bool(thread.due or thread.kept or thread.compaction or len(thread.marks) > 2), thread.at
