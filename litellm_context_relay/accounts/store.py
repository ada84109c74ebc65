"""Quota snapshots, cooldowns and learned limits.

They share one hash tag, so that a whole combo is read with one command.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

from litellm_context_relay.accounts.state import CLOCK_TOLERANCE, AccountState, Cooldown, Limits, Reading
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.codec import decode, encode
from litellm_context_relay.store.keys import Keys

TAG = "accounts"
_KINDS = {Reading: "quota", Cooldown: "cooldown", Limits: "limits"}
_TOO_LARGE_FOR = 3600
"""Seconds for which a silent session still counts as too large for an account."""

Learned = Reading | Cooldown | Limits


class AccountStore:
    """An account is named by its id, followed by a digest where the caller brought the credential."""

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self._state_keys = lru_cache(maxsize=4096)(self._make_state_keys)

    def read(self, batch: Batch, names: Sequence[str]) -> Callable[[], list[AccountState]]:
        slot = batch.add("MGET", *(key for name in names for key in self._state_keys(name)))

        def states() -> list[AccountState]:
            values = slot.value or [None] * (3 * len(names))
            return [_state(*values[at : at + 3]) for at in range(0, len(values), 3)]

        return states

    def write(self, batch: Batch, name: str, records: Sequence[tuple[Learned, float]], now: float) -> None:
        """Stores what one request learned, each record with its life in seconds."""
        by_kind = dict(zip(_KINDS, self._state_keys(name), strict=True))
        args = [part for record, life in records for part in (encode(record), int(life * 1000))]
        batch.script(
            __package__,
            "set_if_newer",
            [by_kind[type(record)] for record, _ in records],
            [records[0][0].started, now + CLOCK_TOLERANCE, *args],
        )

    def claim(self, batch: Batch, job: str, name: str, life: float) -> Command:
        """True in the slot for the one caller, on any worker, who gets this job within `life` seconds."""
        return batch.add("SET", self.keys.key("lock", job, name, tag=TAG), "1", "NX", "PX", max(int(life * 1000), 1))

    def extend_claim(self, batch: Batch, job: str, name: str, life: float) -> None:
        batch.add("PEXPIRE", self.keys.key("lock", job, name, tag=TAG), int(life * 1000))

    def mark_too_large(self, batch: Batch, account: str, thread: str, now: float) -> None:
        key = self.keys.key("too_large", account, tag=TAG)
        batch.add("ZADD", key, now, thread)
        batch.add("ZREMRANGEBYSCORE", key, "-inf", now - _TOO_LARGE_FOR)
        batch.add("EXPIRE", key, _TOO_LARGE_FOR)

    def unmark_too_large(self, batch: Batch, account: str, thread: str) -> None:
        batch.add("ZREM", self.keys.key("too_large", account, tag=TAG), thread)

    def count_too_large(self, batch: Batch, account: str, now: float) -> Command:
        return batch.add("ZCOUNT", self.keys.key("too_large", account, tag=TAG), now - _TOO_LARGE_FOR, "+inf")

    def _make_state_keys(self, name: str) -> tuple[str, ...]:
        return tuple(self.keys.key(kind, name, tag=TAG) for kind in _KINDS.values())


@lru_cache(maxsize=4096)  # idle accounts give the same values on every request
def _state(reading: str | None, cooldown: str | None, limits: str | None) -> AccountState:
    return AccountState(decode(Reading, reading), decode(Cooldown, cooldown), decode(Limits, limits))
