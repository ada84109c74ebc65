"""The list of sessions for operators, and a caller's view of their own. Both raise StoreError."""

from collections.abc import AsyncIterator, Sequence

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.admin.lookup import Combos, NotFound, find_combos, routes_by_id
from litellm_context_relay.admin.standing import StandingOrders
from litellm_context_relay.admin.views import OwnSession, SessionPage, SessionView, WaitingFor, to_datetime
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.listing import EventFilter
from litellm_context_relay.events.store import DECISION_LIFE, KEPT_SESSIONS, SessionEntry, latest_field
from litellm_context_relay.planning.history import quota_windows
from litellm_context_relay.relay.services import Services
from litellm_context_relay.sessions.identity import stored_name
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.codec import decode

SESSION_CURSOR = r"^[0-9]{1,6}$"
_CHUNK = 500


class Sessions:
    """Sessions as their last requests left them."""

    def __init__(self, services: Services, combos: Combos) -> None:
        self._services, self._combos = services, combos

    async def page(self, limit: int, cursor: str | None, combo: str | None, search: str | None) -> SessionPage:
        """Newest first, then those of which only an order is left. `search` is part of any name in a row."""
        find_combos(self._combos, combo)
        start, found = int(cursor or 0), list[SessionEntry]()
        labels = {account: route.account.label for account, route in routes_by_id(self._combos).items()}
        async for entry in self._listed_or_steered():
            if combo in (None, entry.combo) and _matches(entry, labels.get(entry.account or ""), search or ""):
                found.append(entry)
                if len(found) > start + limit:
                    break
        views = await self._views(found[start : start + limit])
        views.sort(key=lambda view: -view.at.timestamp() if view.at else 0)
        following = str(start + limit) if len(found) > start + limit else None
        return SessionPage(now=to_datetime(self._services.clock()), next=following, sessions=views)

    async def own(self, caller: str | None, session: str | None, combo: str | None = None) -> OwnSession:
        """One of `caller`'s sessions, by default the newest. Another's looks just like one that does not exist.

        A client may send side calls with the same id to other combos, so a request in `combo` beats a newer one.
        """
        await self._services.outbox.send()
        events = await self._latest(caller, session) if caller else []
        event = max(
            events, key=lambda one: (not (one.side_call or one.sub_agent), one.combo == combo, one.at), default=None
        )
        if event is None:
            raise NotFound("This key has sent no request in that session in the last day.")
        now = self._services.clock()
        routes = {route.account.id: route for route in self._combos.get(event.combo or "", ())}
        route = routes.get(event.account or "")
        fields = {"now": now, "label": route.account.label if route else event.account}
        # With no `used`, the request may have brought its own credential, of which the account's quota says nothing.
        quota = await self._quota(route) if route and event.used is not None else {}
        return OwnSession.model_validate(dict(event) | fields | quota | {"waiting_for": _awaited(event, routes, now)})

    async def _latest(self, caller: str, session: str | None) -> list[Event]:
        if session is None:
            newest = (entry.session for entry in await self._chunk(0) if entry.caller == caller)
            if (session := next(newest, None)) is None:
                return []
        wanted = EventFilter(session=stored_name(session), caller=caller)
        found = await Listings(self._services.redis, self._services.keys).latest(wanted)
        return [event for event in found if event.combo in self._combos]

    async def _quota(self, route: Route) -> dict[str, float | None]:
        services = self._services
        await services.refresh_accounts([route])
        windows = quota_windows(services.tracker.state(route), services.clock())
        fullest = max(windows, key=lambda window: window.used, default=None)
        return {"used": fullest.used if fullest else None, "resets_at": fullest.resets_at if fullest else None}

    async def _listed_or_steered(self) -> AsyncIterator[SessionEntry]:
        seen: set[tuple[str, str | None, str]] = set()  # a move, or a renamed key, lists a session a second time
        for start in range(0, KEPT_SESSIONS, _CHUNK):
            entries = await self._chunk(start)
            for entry in entries:
                if (name := (entry.session, entry.combo, latest_field(entry))) not in seen:
                    seen.add(name)
                    yield entry
            if not entries:
                break
        listed = {name[:2] for name in seen}
        for order in await StandingOrders(self._services, self._combos).for_sessions():
            if order.session and (order.session, order.combo) not in listed:
                yield SessionEntry(order.session, order.combo)

    async def _chunk(self, start: int) -> list[SessionEntry]:
        key, oldest = self._services.events.sessions_key, self._services.clock() - DECISION_LIFE
        members = await self._services.redis.run("ZREVRANGEBYSCORE", key, "+inf", oldest, "LIMIT", start, _CHUNK)
        return list(filter(None, map(SessionEntry.parse, members)))

    async def _views(self, entries: Sequence[SessionEntry]) -> list[SessionView]:
        services, batch = self._services, Batch()
        events = [batch.add("HGET", services.events.latest_key(e.session), latest_field(e)) for e in entries]
        orders = [services.orders.read_session_use(batch, entry.session, entry.combo or "") for entry in entries]
        await services.redis.send(batch)
        views = []
        for entry, stored, order in zip(entries, events, orders, strict=True):
            fields = entry._asdict() | dict(decode(Event, stored.value) or {}) | {"preferred": order.value}
            if "at" in fields or order.value:
                views.append(SessionView.model_validate(fields))
        return views


def _matches(entry: SessionEntry, label: str | None, search: str) -> bool:
    part = search.strip().casefold()
    return any(part in name.casefold() for name in (*entry, label) if name) or stored_name(search) == entry.session


def _awaited(event: Event, routes: dict[str, Route], now: float) -> WaitingFor | None:
    out = []
    for verdict in event.accounts:
        if verdict.id == event.account and event.kind == "turn":
            break
        if verdict.retry_at and verdict.retry_at > now and verdict.id in routes:
            out.append((verdict.retry_at, verdict.id))
    if not out:
        return None
    back_at, account = min(out)
    return WaitingFor(account=account, label=routes[account].account.label, back_at=to_datetime(back_at))
