"""The orders that are in force, and the removal of those whose account or combo is gone."""

from litellm_context_relay.accounts.orders import SESSION_ORDER_LIFE, Orders
from litellm_context_relay.admin.lookup import Combos, routes_by_id
from litellm_context_relay.admin.views import OrderList, StandingOrder, to_datetime
from litellm_context_relay.events.event import Event
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.batch import Batch

ORPHAN_LIFE = 24 * 3600
"""An account may be missing only for a while, or on one replica, and a `disable` must outlast that."""
_MOST_SESSIONS = 500
_WATCHED_WITHIN = 3600
"""An orphan's age starts again when no worker has looked for this long."""


class StandingOrders:
    """Every method that sends raises StoreError."""

    def __init__(self, services: Services, combos: Combos) -> None:
        self._services, self._combos = services, combos
        self._steered, self._orphans = services.orders.steered_key, services.keys.key("orphans")

    def note_session(self, batch: Batch, session: str) -> None:
        """Lists a session whose order has changed, so that it is found without a scan."""
        now = self._services.clock()
        batch.add("ZADD", self._steered, now + SESSION_ORDER_LIFE, session)
        batch.add("ZREMRANGEBYSCORE", self._steered, "-inf", now)
        batch.add("EXPIRE", self._steered, SESSION_ORDER_LIFE)

    async def read(self) -> Orders:
        return (await self._services.redis.send_one(self._services.orders.read))()

    async def listing(self) -> OrderList:
        found = self._general(await self.read()) + await self.for_sessions()
        return OrderList(now=to_datetime(self._services.clock()), orders=found)

    async def for_sessions(self) -> list[StandingOrder]:
        """The orders for single sessions, the newest first."""
        services, batch = self._services, Batch()
        listed = await services.redis.run("ZREVRANGE", self._steered, 0, _MOST_SESSIONS - 1)
        stored = {session: batch.add("HGETALL", services.orders.session_key(session)) for session in listed}
        await services.redis.send(batch)
        return [
            self._use(combo, account, session)
            for session, by_combo in stored.items()
            for combo, account in by_combo.value.items()
        ]

    async def withdraw_orphans(self) -> None:
        """Withdraws the orders whose account or combo no worker has had for ORPHAN_LIFE."""
        services, batch, now = self._services, Batch(), self._services.clock()
        orphans = {_describe(order): order for order in self._general(await self.read()) if order.orphaned}
        marks = await services.redis.run("HGETALL", self._orphans)
        for name in marks.keys() - orphans.keys():
            batch.add("HDEL", self._orphans, name)
        for name, order in orphans.items():
            batch.add("HSETNX", self._orphans, name, int(now))
            batch.add("EXPIRE", self._orphans, _WATCHED_WITHIN)
            if now - int(marks.get(name, now)) >= ORPHAN_LIFE:
                self._withdraw(batch, order)
                reason = f"the order to {name} is withdrawn, as its account or combo has been gone for a day"
                services.reporter.report(batch, Event(at=now, kind="order", account=order.account, reason=reason))
        await services.redis.send(batch)

    def _withdraw(self, batch: Batch, order: StandingOrder) -> None:
        store = self._services.orders
        if order.order == "mode":
            store.set_mode(batch, order.combo, None)
        elif order.combo:
            store.use(batch, order.combo, None)
        elif order.account:
            store.disable(batch, order.account, False)

    def _general(self, orders: Orders) -> list[StandingOrder]:
        accounts = routes_by_id(self._combos)
        return [
            *(StandingOrder(order="disable", account=a, orphaned=a not in accounts) for a in sorted(orders.disabled)),
            *(self._use(combo, account) for combo, account in sorted(orders.use.items())),
            *(
                StandingOrder(order="mode", combo=combo, mode=mode, orphaned=bool(combo and combo not in self._combos))
                for combo, mode in orders.modes.items()
            ),
        ]

    def _use(self, combo: str, account: str, session: str | None = None) -> StandingOrder:
        orphaned = all(route.account.id != account for route in self._combos.get(combo, ()))
        return StandingOrder(order="use", combo=combo, account=account, session=session, orphaned=orphaned)


def _describe(order: StandingOrder) -> str:
    if order.order == "disable":
        return f"disable {order.account}"
    return f"use {order.account} in {order.combo}" if order.order == "use" else f"set {order.combo} to {order.mode}"
