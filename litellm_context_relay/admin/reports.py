"""What has happened: one session's last decision, events, readings and live handoffs. All raise StoreError."""

from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.admin.lookup import Combos, find_account, find_combos
from litellm_context_relay.admin.views import EventPage, Explanation, HandoffPage, HistoryView, PointView, to_datetime
from litellm_context_relay.events.listing import EventFilter, EventListing
from litellm_context_relay.planning.history import KEPT_FOR, HistoryStore, Point, window_label, with_current
from litellm_context_relay.relay.services import Services
from litellm_context_relay.sessions.identity import stored_name
from litellm_context_relay.store.batch import Batch

LONGEST_PAGE = 200


class Reports:
    """The answers of the GET routes that need Redis."""

    def __init__(self, services: Services, combos: Combos) -> None:
        self._services, self._combos, self._clock = services, combos, services.clock
        self._listings = Listings(services.redis, services.keys)

    async def explain(self, wanted: EventFilter) -> Explanation:
        """The newest conversation that `wanted` matches. A side call or sub-agent stands in only if there is none."""
        name = stored_name(wanted.session or "")
        found = await self._listings.latest(wanted.model_copy(update={"session": name}))
        if not found:
            raise await self._listings.unknown(name)
        last, *others = found
        related = [e for e in others if (e.combo, e.caller, e.end_user) == (last.combo, last.caller, last.end_user)]
        waiting = await self._listings.session_handoffs(name, LONGEST_PAGE, last.combo)
        handoffs = sum(last.caller in (None, handoff.caller) for handoff in waiting)
        extra = {"now": self._clock(), "preferred": await self._listings.preferred(name), "handoffs": handoffs}
        return Explanation.model_validate(dict(last) | extra | {"related": related})

    async def events(self, wanted: EventFilter, limit: int, cursor: str | None = None) -> EventPage:
        find_combos(self._combos, wanted.combo)
        name = wanted.session and stored_name(wanted.session)
        listing = EventListing(self._services.redis, self._services.events)
        events, following = await listing.page(wanted.model_copy(update={"session": name}), limit, cursor)
        if name and not (events or cursor or await self._listings.knows(name)):
            raise await self._listings.unknown(name)
        rest = {"now": self._clock(), "next": following, "complete_since": await listing.complete_since()}
        return EventPage.model_validate({"events": events, **rest})

    async def history(self, account: str, since: float | None = None) -> HistoryView:
        route, services, batch = find_account(self._combos, account), self._services, Batch()
        account, take = route.account.id, services.tracker.read(batch, [route])
        stored = HistoryStore(services.keys).read(batch, account, max(since or 0, self._clock() - KEPT_FOR))
        await services.redis.send(batch)
        take()
        now = self._clock()
        points = with_current(stored(), services.tracker.state(route), now)
        views = [_labelled(point) for point in points if point.at >= (since or 0)]
        return HistoryView(now=to_datetime(now), account=account, points=views)

    async def handoffs(
        self, limit: int, cursor: str | None = None, combo: str | None = None, session: str | None = None
    ) -> HandoffPage:
        find_combos(self._combos, combo)
        if session is None:
            found, following = await self._listings.handoffs(limit, cursor, combo)
        else:
            name = stored_name(session)
            if not await self._listings.knows(name):
                raise await self._listings.unknown(name)
            found, following = await self._listings.session_handoffs(name, limit, combo), None
        found.sort(key=lambda handoff: handoff.generated_at, reverse=True)
        return HandoffPage(now=to_datetime(self._clock()), next=following, handoffs=found)


def _labelled(point: Point) -> PointView:
    windows, resets = ({window_label(name): v for name, v in each.items()} for each in (point.windows, point.resets))
    return PointView.model_validate({"at": point.at, "used": point.used, "windows": windows, "resets": resets})
