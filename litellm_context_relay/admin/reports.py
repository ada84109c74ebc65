"""What has happened: one session's last decision, recent events and live handoffs. All raise StoreError."""

from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.admin.lookup import Combos, find_combo, unknown_session
from litellm_context_relay.admin.views import EventPage, EventView, Explanation, HandoffPage, to_datetime
from litellm_context_relay.relay.services import Services
from litellm_context_relay.sessions.identity import stored_name

LONGEST_PAGE = 200


class Reports:
    """The answers of the GET routes that need Redis."""

    def __init__(self, services: Services, combos: Combos) -> None:
        self._combos, self._clock = combos, services.clock
        self._listings = Listings(services.redis, services.keys)

    async def explain(self, session: str) -> Explanation:
        name = stored_name(session.strip())
        decision, preferred = await self._listings.session(name)
        if decision is None:
            raise await unknown_session(self._listings, name)
        handoffs = await self._listings.session_handoffs(name, LONGEST_PAGE)
        extra = {"now": self._clock(), "preferred": preferred, "handoffs": len(handoffs)}
        return Explanation.model_validate(dict(decision) | extra)

    async def events(
        self, limit: int, cursor: str | None = None, combo: str | None = None, session: str | None = None
    ) -> EventPage:
        if combo is not None:
            find_combo(self._combos, combo)
        name = None if session is None else stored_name(session.strip())
        events, following = await self._listings.events(limit, cursor, combo, name)
        if name is not None and not (events or cursor or await self._listings.knows(name)):
            raise await unknown_session(self._listings, name)
        return EventPage(
            now=to_datetime(self._clock()), next=following, events=list(map(EventView.model_validate, events))
        )

    async def handoffs(
        self, limit: int, cursor: str | None = None, combo: str | None = None, session: str | None = None
    ) -> HandoffPage:
        if combo is not None:
            find_combo(self._combos, combo)
        if session is None:
            found, following = await self._listings.handoffs(limit, cursor, combo)
        else:
            name = stored_name(session.strip())
            if not await self._listings.knows(name):
                raise await unknown_session(self._listings, name)
            found, following = await self._listings.session_handoffs(name, limit, combo), None
        found.sort(key=lambda handoff: handoff.generated_at, reverse=True)
        return HandoffPage(now=to_datetime(self._clock()), next=following, handoffs=found)
