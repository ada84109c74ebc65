"""Which account made each blob, item id and uploaded file. Only digests are stored, never the things themselves."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pydantic import BaseModel, ConfigDict

from litellm_context_relay.core.idle_cache import IdleCache
from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.codec import decode, encode
from litellm_context_relay.store.keys import Keys

CACHED_OWNERS = 20_000
OWNERS_PER_SESSION = 200_000
"""A session id that is used for ever would otherwise grow for ever."""


class Owner(BaseModel):
    """The account that made a blob, an item id or a file."""

    model_config = ConfigDict(frozen=True)

    account: str
    """Empty for something that no account is given again."""
    variant: str = ""
    """Thinking only: how the text before it had been changed when it was signed."""
    after: str = ""
    """Thinking only: the digest of the thinking before it, which its signature covers too."""


NOBODY = Owner(account="")


@dataclass(slots=True)
class OwnerQuery:
    """The owners that the cache had, and the reads for the rest."""

    caller: str
    known: dict[str, Owner] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    command: Command | None = None
    files: list[str] = field(default_factory=list)
    files_command: Command | None = None


class OwnerStore:
    """Owners are kept in one hash per session. They do not change, so each worker caches them.

    A file outlives sessions, and belongs to whichever account last served it, so it also has a key of its own.
    """

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._cache: IdleCache[tuple[str, str], Owner] = IdleCache(CACHED_OWNERS)

    def read(self, batch: Batch, scope: Scope, digests: Iterable[str], files: Iterable[str]) -> OwnerQuery:
        query = OwnerQuery(scope.caller, files=list(files))
        for digest in digests:
            if (owner := self._cache.get((scope.caller, digest))) is None:
                query.missing.append(digest)
            else:
                query.known[digest] = owner
        if query.missing:
            query.command = batch.add("HMGET", self._session_key(scope), *query.missing)
        if query.files:
            query.files_command = batch.add("MGET", *(self._file_key(scope, digest) for digest in query.files))
        return query

    def found(self, query: OwnerQuery) -> dict[str, Owner]:
        """The owners that are known. If the batch failed, those are the cached ones."""
        found = _decoded(query.missing, query.command)
        self._cache_all(query.caller, found)
        return query.known | found | _decoded(query.files, query.files_command)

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
