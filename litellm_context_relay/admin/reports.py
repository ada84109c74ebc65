"""What has happened: one session's last decision, events, readings and live handoffs. All raise StoreError."""

from dataclasses import replace

from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.admin.lookup import Combos, find_account, find_combo, unknown_session
from litellm_context_relay.admin.views import (
    EventPage,
    EventView,
    Explanation,
    HandoffPage,
    HistoryView,
    PointView,
    to_datetime,
)
from litellm_context_relay.events.listing import EventFilter, EventListing
from litellm_context_relay.planning.history import KEPT_FOR, HistoryStore, with_current
from litellm_context_relay.relay.services import Services
from litellm_context_relay.sessions.identity import stored_name
from litellm_context_relay.store.batch import Batch

LONGEST_PAGE = 200


class Reports:
    """The answers of the GET routes that need Redis."""

    def __init__(self, services: Services, combos: Combos) -> None:
        self._services, self._combos, self._clock = services, combos, services.clock
        self._listings = Listings(services.redis, services.keys)

    async def explain(self, session: str) -> Explanation:
        name = stored_name(session.strip())
        decision, preferred = await self._listings.session(name)
        if decision is None:
            raise await unknown_session(self._listings, name)
        handoffs = await self._listings.session_handoffs(name, LONGEST_PAGE)
        extra = {"now": self._clock(), "preferred": preferred, "handoffs": len(handoffs)}
        return Explanation.model_validate(dict(decision) | extra)

    async def events(self, wanted: EventFilter, limit: int, cursor: str | None = None) -> EventPage:
        if wanted.combo is not None:
            find_combo(self._combos, wanted.combo)
        name = None if wanted.session is None else stored_name(wanted.session.strip())
        listing = EventListing(self._services.redis, self._services.events)
        events, following = await listing.page(replace(wanted, session=name), limit, cursor)
        if name is not None and not (events or cursor or await self._listings.knows(name)):
            raise await unknown_session(self._listings, name)
        views = list(map(EventView.model_validate, events))
        return EventPage(now=to_datetime(self._clock()), next=following, events=views)

    async def history(self, account: str, since: float | None = None) -> HistoryView:
        route, services, batch = find_account(self._combos, account), self._services, Batch()
        account, take = route.account.id, services.tracker.read(batch, [route])
        stored = HistoryStore(services.keys).read(batch, account, max(since or 0, self._clock() - KEPT_FOR))
        await services.redis.send(batch)
        take()
        now = self._clock()
        points = with_current(stored(), services.tracker.state(route), now)
        views = [PointView.model_validate(point) for point in points if point.at >= (since or 0)]
        return HistoryView(now=to_datetime(now), account=account, points=views)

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
