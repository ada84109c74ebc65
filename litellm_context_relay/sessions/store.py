"""Where a conversation's threads are kept: in one hash under its id, or without an id, as a trail of its turns."""

from collections.abc import Callable, Sequence
from itertools import groupby

from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.session import REINDEX_AFTER
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.codec import decode, encode
from litellm_context_relay.store.keys import Keys


class ThreadStore:
    def __init__(self, keys: Keys) -> None:
        self._keys = keys

    def session_key(self, scope: Scope, part: str) -> str:
        return self._keys.scoped("session", scope, *filter(None, [part]))

    def trail_key(self, caller: str, combo: str, opening: str, step: str) -> str:
        """The turns of one conversation share their opening message, and so a cluster slot."""
        return self._keys.key("trail", combo, caller, step, tag=opening)

    def read_session(self, batch: Batch, key: str) -> Callable[[], list[Thread]]:
        slot = batch.add("HVALS", key)
        return lambda: [thread for raw in slot.value or () if (thread := decode(Thread, raw))]

    def read_trail(self, batch: Batch, keys: Sequence[str]) -> Callable[[str], Thread | None]:
        """Gives the thread under any one of `keys`."""
        groups = [list(group) for _, group in groupby(keys, lambda key: key.partition("}")[0])]  # by cluster slot
        reads = [batch.add("MGET", *group) for group in groups]
        places = {key: (read, at) for group, read in zip(groups, reads, strict=True) for at, key in enumerate(group)}

        def thread(key: str) -> Thread | None:
            read, at = places[key]
            return decode(Thread, read.value[at]) if read.value else None

        return thread

    def write(
        self, batch: Batch, scope: Scope, key: str, thread: Thread, life: float, dropped: Sequence[str] | None
    ) -> Command:
        """`dropped` are the threads that leave the session's hash. It is None for a trail, which has no hash."""
        from_text = [name for name in ("recalled", "question", "kept") if scope.sealed and getattr(thread, name)]
        encoded, ms = encode(thread, from_text), int(life * 1000)
        if dropped is None:
            written = batch.add("SET", key, encoded, "PX", ms)
        else:
            written = batch.script(
                __package__, "thread_put", [key], [thread.id, encoded, thread.since, thread.at, ms, *dropped]
            )
        if dropped is None or thread.indexed_at == thread.at:
            index.note(batch, self._keys, scope, key, life + REINDEX_AFTER)
        return written
