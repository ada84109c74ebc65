"""Handoffs in pages, and what is stored about one session."""

from collections.abc import Sequence

from litellm_context_relay.accounts.orders import OrderStore
from litellm_context_relay.admin.lookup import NotFound, hint, quoted
from litellm_context_relay.admin.views import HandoffView
from litellm_context_relay.core.text import digest
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.listing import EventFilter, EventListing
from litellm_context_relay.events.store import EventStore
from litellm_context_relay.handoff.record import NOT_SHOWN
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
    ) -> tuple[list[HandoffView], str | None]:
        """A page of handoffs in no set order, and the next cursor. A short or empty page may still have one."""
        step, _, after = (cursor or "0").partition("-")
        position, chosen = int(step), list[str]()
        for _ in range(_STEPS_PER_PAGE):
            following, keys = await self._redis.scan(self._handoff_pattern(combo), position, _SCAN_STEP)
            fresh = [key for mark, key in sorted((digest(key, 16), key) for key in keys) if mark > after]
            if len(chosen) + len(fresh) > limit:  # the next page repeats this step, and skips what was given
                chosen += fresh[: limit - len(chosen)]
                return await self._read_handoffs(chosen), f"{position}-{digest(chosen[-1], 16)}"
            chosen += fresh
            position, after = following, ""
            if position == 0 or len(chosen) == limit:
                break
        return await self._read_handoffs(chosen), str(position) if position else None

    async def latest(self, wanted: EventFilter) -> list[Event]:
        """The last requests and moves under one session id, newest first, with side calls and sub-agents last."""
        batch, session = Batch(), wanted.session or ""
        decision = batch.add("GET", self._events.decision_key(session))
        latest = batch.add("HVALS", self._events.latest_key(session))
        await self._redis.send(batch)
        events = filter(None, map(wanted.match, {decision.value or "", *latest.value}))
        return sorted(events, key=lambda event: (event.side_call or event.sub_agent, -event.at))

    async def preferred(self, session: str) -> dict[str, str]:
        """By combo, the account that an operator prefers for a session."""
        return dict(await self._redis.run("HGETALL", self._orders.session_key(session)))

    async def session_handoffs(self, session: str, limit: int, combo: str | None = None) -> list[HandoffView]:
        start = self._handoff_pattern(combo).removesuffix("*")
        listed = await index.members(self._redis, self._keys, session)
        return await self._read_handoffs([key for key in listed if key.startswith(start)][:limit])

    async def knows(self, session: str) -> bool:
        found = await self.latest(EventFilter(session=session)) or await self.preferred(session)
        return bool(found or await index.members(self._redis, self._keys, session))

    async def unknown(self, session: str) -> NotFound:
        """The error for a session that was not found. Pass its stored name: a raw id may be a key."""
        if await self.latest(EventFilter(session=session)):
            return NotFound(f"Session {quoted(session)} has no such combo, caller or end user. `sessions` lists them.")
        recent = await EventListing(self._redis, self._events).sessions()
        if session in recent:
            return NotFound(f"Session {quoted(session)} has been silent too long: only its events are left.")
        nearest = hint(session, recent, "No session has been seen lately.")
        return NotFound(f"Nothing is stored about session {quoted(session)}. {nearest}")

    def _handoff_pattern(self, combo: str | None) -> str:
        return self._keys.pattern("handoff") if combo is None else self._keys.pattern("handoff", combo)

    async def _read_handoffs(self, keys: Sequence[str]) -> list[HandoffView]:
        batch = Batch()
        slots = [batch.add("GET", key) for key in keys]  # one each: they lie in any cluster slot
        await self._redis.send(batch)
        found = zip(keys, (decode(HandoffView, slot.value, NOT_SHOWN) for slot in slots), strict=True)
        return [
            one.model_copy(update={"caller": key.partition("}:")[2].partition(":")[0]}) for key, one in found if one
        ]
