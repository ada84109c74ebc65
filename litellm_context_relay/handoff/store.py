"""Handoffs, the text of those that are kept, and the back-off after one that failed."""

import math
from collections.abc import Collection

from pydantic import BaseModel

from litellm_context_relay.core.records import Scope
from litellm_context_relay.handoff.record import NOT_SHOWN, Backoff, Handoff
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import decode, encode
from litellm_context_relay.store.keys import Keys

_MOST_MISSED = 10_000


class KeptText(BaseModel):
    text: str


class HandoffStore:
    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis, self._keys = redis, keys
        self._undeleted: set[str] = set()
        redis.after_recovery.append(lambda: self._delete(list(self._undeleted)))

    def key(self, scope: Scope, name: str) -> str:
        return self._keys.scoped("handoff", scope, name)

    async def read(self, scope: Scope, name: str) -> tuple[Handoff | None, Backoff | None]:
        key = self.key(scope, name)
        handoff, backoff = await self._redis.run("MGET", key, self._keys.scoped("backoff", scope, name))
        return None if key in self._undeleted else decode(Handoff, handoff), decode(Backoff, backoff)

    def put(self, batch: Batch, scope: Scope, name: str, handoff: Handoff, life: float) -> None:
        self._undeleted.discard(self.key(scope, name))
        self._set(batch, scope, self.key(scope, name), handoff, life, NOT_SHOWN)
        batch.add("DEL", self._keys.scoped("backoff", scope, name))

    def back_off(self, batch: Batch, scope: Scope, name: str, backoff: Backoff, life: float) -> None:
        self._set(batch, scope, self._keys.scoped("backoff", scope, name), backoff, life)

    async def delete(self, scope: Scope, name: str) -> None:
        """If Redis is down, the delete is made up when it is back."""
        key = self.key(scope, name)
        if len(self._undeleted) < _MOST_MISSED:
            self._undeleted.add(key)
        await self._delete([key])

    async def read_kept(self, scope: Scope, digest: str) -> str | None:
        kept = decode(KeptText, await self._redis.run("GET", self._keys.scoped("kept", scope, digest)))
        return kept.text if kept else None

    def keep(self, batch: Batch, scope: Scope, digest: str, text: str, life: float) -> None:
        self._set(batch, scope, self._keys.scoped("kept", scope, digest), KeptText(text=text), life, ["text"])

    def _set(
        self, batch: Batch, scope: Scope, key: str, record: BaseModel, life: float, text: Collection[str] = ()
    ) -> None:
        batch.add("SET", key, encode(record, text if scope.sealed else ()), "PX", math.ceil(life * 1000))
        index.note(batch, self._keys, scope, key, life)

    async def _delete(self, keys: list[str]) -> None:
        batch = Batch()
        for key in keys:
            batch.add("DEL", key)
        if await self._redis.try_to_send(batch):
            self._undeleted.difference_update(keys)
