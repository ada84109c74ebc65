"""A worker's background loop. It stores counts and readings, keeps the gauges current and sends alerts."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

from cachetools import LRUCache

from litellm_context_relay.admin.alerts import Alert, alerts_for
from litellm_context_relay.admin.gauges import load_gauges
from litellm_context_relay.admin.lookup import Combos, routes_by_id
from litellm_context_relay.admin.standing import StandingOrders
from litellm_context_relay.admin.status import status
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.internal_errors import reporting_errors
from litellm_context_relay.events import metrics
from litellm_context_relay.events.event import Event
from litellm_context_relay.planning.history import HistoryStore, Point, current_point
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.batch import Batch

log = logging.getLogger(__name__)

_TICK = 1
"""Seconds between looks at the combos that have had an event."""
SURVEY_EVERY = 15
"""Seconds between looks at all combos."""
ALERT_AGAIN_AFTER = 900
"""A condition must have been absent for this long to be sent again, so that one that flickers is sent once."""
_WIDEST_WATCHED = 50
"""A look at a combo with more accounts costs too much for every tick, so it waits for the survey."""
_COMBOS_AT_A_TIME = 10


class Watcher:
    """Every worker runs one. Redis decides which of them sends an alert."""

    def __init__(
        self, services: Services, combos: Callable[[], Combos], send_alert: Callable[[Alert], Awaitable[None]]
    ) -> None:
        self._services, self._combos, self._send_alert = services, combos, send_alert
        self._history, self._gauges = HistoryStore(services.keys), load_gauges()
        self._stored: LRUCache[str, Point] = LRUCache(10_000)
        self._active: set[str] = set()
        self._surveyed_at = -math.inf
        services.reporter.listeners.append(self._hear)

    async def tick(self) -> None:
        """One round of the loop. With nothing to do, it sends nothing."""
        services, active, now = self._services, self._active, self._services.clock()
        self._active = set()
        with suppress(StoreError):
            await services.reporter.tally.flush(services.redis)
        survey = not 0 <= now - self._surveyed_at < SURVEY_EVERY
        if not (survey or active):
            return
        self._surveyed_at = now if survey else self._surveyed_at
        combos = self._combos()
        if survey:
            metrics.start_at_zero({name: [route.account.id for route in routes] for name, routes in combos.items()})
        names = [name for name in combos if survey or (name in active and len(combos[name]) <= _WIDEST_WATCHED)]
        for start in range(0, len(names), _COMBOS_AT_A_TIME):
            with suppress(StoreError):
                await self._look_at({name: combos[name] for name in names[start : start + _COMBOS_AT_A_TIME]})
            await asyncio.sleep(0)  # with Redis down, nothing above waits
        if survey and self._gauges:
            self._gauges.retire_all_but(combos)
        if survey and combos:
            with suppress(StoreError):
                await StandingOrders(services, combos).withdraw_orphans()

    def _hear(self, event: Event) -> None:
        if event.kind == "order" and event.combo is None:
            self._surveyed_at = -math.inf
        elif event.combo is not None:
            self._active.add(event.combo)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_TICK)
            with reporting_errors("watching the accounts"):
                await self.tick()

    async def _look_at(self, combos: Combos) -> None:
        services, batch = self._services, Batch()
        report = await status(services, combos)
        alerts: list[Alert] = []
        for combo in report.combos:
            alerts += alerts_for(combo, services.settings.for_combo(combo.name).alert_before, report.now)
            if self._gauges:
                self._gauges.show(combo, report.now)
        if not report.store.healthy:
            return
        self._store_readings(batch, combos)
        claims = [services.accounts.claim(batch, "alert", alert.name, ALERT_AGAIN_AFTER) for alert in alerts]
        for alert in alerts:
            services.accounts.extend_claim(batch, "alert", alert.name, ALERT_AGAIN_AFTER)
        await services.redis.try_to_send(
            batch
        )  # a claim that was won must be sent, even if another command was refused
        for alert, claim in zip(alerts, claims, strict=True):
            if claim.value:
                log.warning("context-relay alert: %s", alert.message)
                await self._send_alert(alert)

    def _store_readings(self, batch: Batch, combos: Combos) -> None:
        for route in routes_by_id(combos).values():
            state, last = self._services.tracker.state(route), self._stored.get(route.account.id)
            point = current_point(state, self._services.clock())
            # A declared quota's count is read anew each time, and is news only when it has changed.
            if point and point != last and not (state.counted and last and point.windows == last.windows):
                self._stored[route.account.id] = point
                self._history.add(batch, route.account.id, point)
