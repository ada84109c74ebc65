"""An operator's orders. Each is stored in Redis, where every worker reads it with its next request."""

import math
from contextlib import suppress
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from litellm_context_relay.accounts.orders import Mode, Orders
from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.admin.lookup import Combos, InvalidRequest, find_account, find_combo, unknown_session
from litellm_context_relay.admin.standing import StandingOrders
from litellm_context_relay.admin.views import Done, Forgotten
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.reporter import KNOWN_BY_HISTORY
from litellm_context_relay.relay.services import Services
from litellm_context_relay.sessions.identity import stored_name
from litellm_context_relay.store.batch import Batch

Name = Annotated[str, Field(min_length=1)]


class Order(BaseModel):
    """The body of a POST route."""

    # A misspelt "session" or "combo" would otherwise widen the order to everything.
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class UseOrder(Order):
    combo: Name
    account: Name | None
    """Null undoes the order."""
    session: Name | None = None
    """Only this session, for every caller that sends its id."""


class AccountOrder(Order):
    account: Name


class ModeOrder(Order):
    mode: Annotated[Mode | None, BeforeValidator(lambda mode: mode.lower() if isinstance(mode, str) else mode)]
    """Null goes back to the config."""
    combo: Name | None = None
    """Without it, the order holds for every combo, and replaces those for single ones."""


class ForgetOrder(Order):
    session: Name


class OrderService:
    """Checks and stores orders. Each method raises InvalidRequest, or StoreError if Redis did not confirm."""

    def __init__(self, services: Services, combos: Combos) -> None:
        self._services, self._combos = services, combos
        self._listings = Listings(services.redis, services.keys)

    async def use(self, order: UseOrder) -> Done:
        combo, account = order.combo, order.account
        if account is not None:
            account = find_account(self._combos, account, combo).account.id
        elif order.session is None and combo not in (await self._read_orders()).use:  # it can outlive its combo
            find_combo(self._combos, combo)
        session = None if order.session is None else _steerable(order.session)
        batch = Batch()
        self._services.orders.use(batch, combo, account, session)
        if session is not None:
            StandingOrders(self._services, self._combos).note_session(batch, session)
        who = combo if session is None else f"session {session} of {combo}"
        message = f"{who} prefers {account} from its next request, while that account can serve"
        if account is None:
            message = f"{who} has no preferred account of its own now; {self._stay(combo)}"
        elif await self._observing([combo]):
            message = f"{who} will prefer {account} once the combo leaves observe mode"
        if session is not None and not await self._listings.knows(session):
            if account is None:
                raise await unknown_session(self._listings, session)
            message += "; no request of that session has been seen yet"
        return await self._store(batch, message, combo=combo, session=session, account=account)

    async def reset(self, order: AccountOrder) -> Done:
        route, batch = find_account(self._combos, order.account), Batch()
        account = route.account.id
        disabled = account in (await self._read_orders()).disabled  # and with Redis down, nothing is changed
        self._services.tracker.reset(batch, route)
        self._services.accounts.extend_claim(batch, "recheck", route.name, 0)
        message = f"{account} is reset: its cooldown and quota reading are cleared"
        return await self._store(batch, message + ", but it is still disabled" * disabled, account=account)

    async def disable(self, order: AccountOrder) -> Done:
        account = find_account(self._combos, order.account).account.id
        batch, message = Batch(), f"{account} is disabled until it is enabled"
        own = [name for name, routes in self._combos.items() if any(r.account.id == account for r in routes)]
        if observing := await self._observing(own):
            message += f", but {observing[0]} is in observe mode, where LiteLLM still routes to it"
        self._services.orders.disable(batch, account, True)
        return await self._store(batch, message, account=account)

    async def enable(self, order: AccountOrder) -> Done:
        account = order.account
        if account not in (await self._read_orders()).disabled:  # an order can outlive its account
            account = find_account(self._combos, account).account.id
        batch = Batch()
        self._services.orders.disable(batch, account, False)
        return await self._store(batch, f"{account} is enabled", account=account)

    async def mode(self, order: ModeOrder) -> Done:
        modes, batch = (await self._read_orders()).modes, Batch()
        if order.combo is not None and (order.mode or order.combo not in modes):
            find_combo(self._combos, order.combo)
        self._services.orders.set_mode(batch, order.combo, order.mode)
        if order.combo is None:
            for combo in filter(None, modes):
                self._services.orders.set_mode(batch, combo, None)
        who = order.combo or "every combo"
        message = f"{who} is in mode {order.mode}" if order.mode else f"{who} is in the mode of the config"
        if order.mode is None and order.combo and None in modes:
            message = f"{who} follows the order for every combo, which is mode {modes[None]}"
        return await self._store(batch, message, combo=order.combo)

    async def forget(self, order: ForgetOrder) -> Forgotten:
        session = stored_name(order.session.strip())
        accounts = {route.account.id for routes in self._combos.values() for route in routes}
        self._services.compactions.forget(session)
        deleted = await self._services.forgetting.forget(session, accounts, self._services.clock())
        if not deleted:
            raise await unknown_session(self._listings, session)
        # Its event does not name the session, or that would be stored again.
        outcome = f"is forgotten: {deleted} keys and entries are deleted"
        await self._store(Batch(), f"a session {outcome}")
        return Forgotten(message=f"session {session} {outcome}", deleted=deleted)

    def _stay(self, combo: str) -> str:
        wait = self._services.settings.for_combo(combo).return_after
        if math.isinf(wait):
            return "a session that has moved stays there, as return_after is never"
        return f"a session that has moved stays there until {describe(wait)} after its move (return_after)"

    async def _observing(self, combos: list[str]) -> list[str]:
        orders, settings = await self._read_orders(), self._services.settings
        return [combo for combo in combos if orders.mode(combo, settings.for_combo(combo).mode) == "observe"]

    async def _read_orders(self) -> Orders:
        batch = Batch()
        orders = self._services.orders.read(batch)
        await self._services.redis.send(batch)
        return orders()

    async def _store(self, batch: Batch, message: str, **about: str | None) -> Done:
        """Sends the order in `batch`, and reports it once it is stored."""
        services, report = self._services, Batch()
        orders = services.orders.read(batch)
        await services.redis.send(batch)
        services.tracker.orders = orders()  # so that it holds on this worker even if Redis goes down now
        event = Event.model_validate({"at": services.clock(), "kind": "order", "reason": message, **about})
        services.reporter.report(report, event)
        with suppress(StoreError):
            await services.redis.send(report)
        return Done(message=message)


def _steerable(given: str) -> str:
    session = stored_name(given.strip())
    if KNOWN_BY_HISTORY.fullmatch(session):
        raise InvalidRequest(
            f"Session {session} sends no id and is known only by its history, so it cannot be steered alone. "
            "Steer its whole combo, or have the client send x-context-relay-session."
        )
    return session
