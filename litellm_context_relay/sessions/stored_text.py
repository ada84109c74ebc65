"""Keeps the conversation text in Redis within `history_limit`, by deleting a caller's oldest."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

from pydantic import BaseModel

from litellm_context_relay.config.settings import Settings
from litellm_context_relay.core.records import Scope
from litellm_context_relay.sessions import index
from litellm_context_relay.sessions.forgetting import Forgetting
from litellm_context_relay.sessions.text_ledger import TextLedger
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import VERSION, decode, encode
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.store.sealing import SEALED

_SEALED_START = f'{{"v":{VERSION},"{SEALED}":'


class _Wrapped(BaseModel):
    """A whole record, to be encrypted as one field."""

    record: str


class StoredText:
    """Text is counted in the batch that writes it. What is then over the limit is deleted in the background."""

    def __init__(self, redis: RedisClient, keys: Keys, settings: Settings) -> None:
        self._redis, self._keys, self._settings = redis, keys, settings
        self._forgetting = Forgetting(redis, keys)

    def limit(self, combo: str) -> int:
        return self._settings.for_combo(combo).history_limit

    def put(self, batch: Batch, scope: Scope, key: str, record: str, ttl: float) -> bool:
        """Stores an ASCII record under `key`. False, with nothing added, if it is over the limit by itself."""
        if scope.sealed:
            record = encode(_Wrapped(record=record), ["record"])
        if len(record) > self.limit(scope.combo):
            return False
        written = batch.add("SET", key, record, "PX", math.ceil(ttl * 1000))
        self.count(batch, scope, key, len(record), "set", ttl, lambda: len(record) if written.answered else 0)
        self._forgetting.watch(batch, scope)
        return True

    @staticmethod
    def opened(stored: str) -> str:
        """The record that was given to `put`."""
        wrapped = decode(_Wrapped, stored) if stored.startswith(_SEALED_START) else None
        return wrapped.record if wrapped else stored

    def count(
        self,
        batch: Batch,
        scope: Scope,
        key: str,
        size: int,
        how: Literal["add", "set"],
        ttl: float,
        written: Callable[[], int],
    ) -> None:
        """Counts a write of up to `size` bytes to `key`. Once the batch is answered, `written` says how many it was."""
        limits = self._limits(scope)
        counts = {ledger: ledger.count(batch, key, size, how, ttl, limit) for ledger, limit in limits.items()}
        index.note(batch, self._keys, scope, key, ttl, counted_in=list(limits))

        def trim_if_needed() -> None:
            correction = written() - size
            for ledger, count in counts.items():
                if count.answered and (correction or count.value):
                    self._redis.in_background(partial(self._trim, ledger, key, correction, ttl, limits[ledger]))

        batch.when_answered(trim_if_needed)

    def _limits(self, scope: Scope) -> dict[TextLedger, int]:
        limit = self.limit(scope.combo)
        if self._redis.kind != "embedded":
            return {self._ledger(scope.caller, scope.combo): limit}
        # The embedded store is the proxy's own memory, so there the limits hold for all callers together.
        in_all = max(each.history_limit for each in (self._settings.defaults, *self._settings.combos.values()))
        return {self._ledger("all", scope.combo): limit, self._ledger("all"): in_all}

    def _ledger(self, caller: str, *combo: str) -> TextLedger:
        return TextLedger(self._keys.key("text", *combo, tag=caller))

    async def _trim(self, ledger: TextLedger, newest: str, correction: int, ttl: float, limit: int) -> None:
        oldest = await self._redis.send_one(ledger.count, newest, correction, "add", ttl, limit)
        while deleted := oldest.value:
            batch = Batch()
            for key in deleted:
                batch.add("UNLINK", key)
            await self._redis.send(batch)
            # Uncounted only once they are gone, so that the next write repeats a trim that failed.
            batch = Batch()
            ledger.remove(batch, deleted)
            oldest = ledger.count(batch, newest, 0, "add", ttl, limit)
            await self._redis.send(batch)
