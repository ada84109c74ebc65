"""Which account made each blob, item id and uploaded file. Only digests are stored, never the things themselves."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping

from pydantic import BaseModel

from litellm_context_relay.core.idle_cache import IdleCache
from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.codec import decode, encode
from litellm_context_relay.store.keys import Keys

CACHED_OWNERS = 20_000
OWNERS_PER_SESSION = 200_000
"""A session id that is used for ever would otherwise grow for ever."""


class Owner(BaseModel, frozen=True):
    """The account that made a blob, an item id or a file."""

    account: str
    """Empty for something that no account is given again."""
    variant: str = ""
    """Thinking only: how the text before it had been changed when it was signed."""
    after: str = ""
    """Thinking only: the digest of the thinking before it, which its signature covers too."""


NOBODY = Owner(account="")


class OwnerStore:
    """Owners are kept in one hash per session. They do not change, so each worker caches them.

    A file outlives sessions, and belongs to whichever account last served it, so it also has a key of its own.
    """

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._cache: IdleCache[tuple[str, str], Owner] = IdleCache(CACHED_OWNERS)

    def read(
        self, batch: Batch, scope: Scope, digests: Collection[str], files: list[str]
    ) -> Callable[[], dict[str, Owner]]:
        """Gives the known owners once the batch is sent. If it failed, those are the cached ones."""
        cached = {digest: owner for digest in digests if (owner := self._cache.get((scope.caller, digest)))}
        missing = [digest for digest in digests if digest not in cached]
        of_missing = batch.add("HMGET", self._session_key(scope), *missing) if missing else None
        of_files = batch.add("MGET", *(self._file_key(scope, digest) for digest in files)) if files else None

        def owners() -> dict[str, Owner]:
            found = _decoded(missing, of_missing)
            self._cache_all(scope.caller, found)
            return cached | found | _decoded(files, of_files)

        return owners

    def record(
        self, batch: Batch, scope: Scope, owners: Mapping[str, Owner], ttl: float, *, listed_under: Scope
    ) -> None:
        """Adds new owners where `read` with this scope finds them, and renews the old ones there."""
        key = self._session_key(scope)
        encoded = {owner: encode(owner) for owner in set(owners.values())}
        pairs = [word for digest, owner in owners.items() for word in (digest, encoded[owner])]
        batch.script(__package__, "owners_add", [key], [math.ceil(ttl * 1000), OWNERS_PER_SESSION, *pairs])
        index.note(batch, self._keys, listed_under, key, ttl)
        self._cache_all(scope.caller, owners)

    def disown(self, batch: Batch, scope: Scope, digests: Iterable[str]) -> None:
        """Takes blobs from an owner that refused them. `record` must follow, to give them to nobody."""
        if digests := list(digests):
            batch.add("HDEL", self._session_key(scope), *digests)

    def record_file(self, batch: Batch, scope: Scope, digest: str, account: str, ttl: float) -> None:
        key = self._file_key(scope, digest)
        batch.add("SET", key, encode(Owner(account=account)), "PX", math.ceil(ttl * 1000))
        index.note(batch, self._keys, scope, key, ttl)

    def _cache_all(self, caller: str, owners: Mapping[str, Owner]) -> None:
        for digest, owner in owners.items():
            self._cache.put((caller, digest), owner)

    def _session_key(self, scope: Scope) -> str:
        # No combo: a client that changes its model carries the old one's blobs along.
        return self._keys.key("blobs", scope.caller, tag=scope.session)

    def _file_key(self, scope: Scope, digest: str) -> str:
        return self._keys.key("file", digest, tag=scope.caller)


def _decoded(digests: list[str], command: Command | None) -> dict[str, Owner]:
    if command is None or not command.value:
        return {}
    owners = {raw: decode(Owner, raw) for raw in set(command.value)}
    return {digest: owner for digest, raw in zip(digests, command.value, strict=True) if (owner := owners[raw])}
