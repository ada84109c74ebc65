"""Handoffs in pages, and what is stored about one session."""

from collections.abc import Sequence

from litellm_context_relay.accounts.orders import OrderStore
from litellm_context_relay.core.digest import digest
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.listing import EventListing
from litellm_context_relay.events.store import EventStore
from litellm_context_relay.handoff.record import NOT_SHOWN, Handoff
from litellm_context_relay.sessions import index
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import decode
from litellm_context_relay.store.keys import Keys

HANDOFF_CURSOR = r"^[0-9]{1,19}(-[0-9a-f]{16})?$"
_SCAN_STEP, _STEPS_PER_PAGE = 1000, 50
"""A page looks at no more than about 50,000 keys, however many others share the Redis."""


class Listings:
    """Reads that span sessions. Each is bounded, so none holds Redis or the event loop for long."""

    def __init__(self, redis: RedisClient, keys: Keys) -> None:
        self._redis, self._keys = redis, keys
        self._events, self._orders = EventStore(keys), OrderStore(keys)

    async def handoffs(
        self, limit: int, cursor: str | None = None, combo: str | None = None
    ) -> tuple[list[Handoff], str | None]:
        """A page of handoffs in no set order, and the next cursor. A short or empty page may still have one."""
        step, _, after = (cursor or "0").partition("-")
        position, chosen = int(step), list[str]()
        for _ in range(_STEPS_PER_PAGE):
            following, keys = await self._redis.scan(self._handoff_pattern(combo), position, _SCAN_STEP)
            fresh = sorted((key for key in keys if _cursor_of(key) > after), key=_cursor_of)
            if len(chosen) + len(fresh) > limit:  # the next page repeats this step, and skips what was given
                chosen += fresh[: limit - len(chosen)]
                return await self._read_handoffs(chosen), f"{position}-{_cursor_of(chosen[-1])}"
            chosen += fresh
            position, after = following, ""
            if position == 0 or len(chosen) == limit:
                break
        return await self._read_handoffs(chosen), str(position) if position else None

    async def session(self, session: str) -> tuple[Event | None, dict[str, str]]:
        """A session's last decision, and by combo the account that an operator prefers for it."""
        batch = Batch()
        decision = batch.add("GET", self._events.decision_key(session))
        latest = batch.add("HVALS", self._events.latest_key(session))
        orders = batch.add("HGETALL", self._orders.session_key(session))
        await self._redis.send(batch)
        events = filter(None, (decode(Event, raw) for raw in (decision.value, *latest.value)))
        return max(events, key=lambda event: event.at, default=None), orders.value

    async def session_handoffs(self, session: str, limit: int, combo: str | None = None) -> list[Handoff]:
        start = self._handoff_pattern(combo).removesuffix("*")
        listed = await index.members(self._redis, self._keys, session)
        return await self._read_handoffs([key for key in listed if key.startswith(start)][:limit])

    async def knows(self, session: str) -> bool:
        return any(await self.session(session)) or bool(await index.members(self._redis, self._keys, session))

    async def recent_sessions(self) -> set[str]:
        return await EventListing(self._redis, self._events).sessions()

    def _handoff_pattern(self, combo: str | None) -> str:
        return self._keys.pattern("handoff") if combo is None else self._keys.pattern("handoff", combo)

    async def _read_handoffs(self, keys: Sequence[str]) -> list[Handoff]:
        batch = Batch()
        slots = [batch.add("GET", key) for key in keys]  # one each: they lie in any cluster slot
        await self._redis.send(batch)
        return [handoff for slot in slots if (handoff := decode(Handoff, slot.value, NOT_SHOWN))]


def _cursor_of(key: str) -> str:
    return digest(key)[:16]
