"""An operator's orders. Each is stored in Redis, where every worker reads it with its next request."""

import math
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from litellm_context_relay.accounts.orders import Mode
from litellm_context_relay.admin.listings import Listings
from litellm_context_relay.admin.lookup import Combos, InvalidRequest, find_account, find_combos
from litellm_context_relay.admin.standing import StandingOrders
from litellm_context_relay.admin.status import status
from litellm_context_relay.admin.views import AccountView, ComboView, Done, Forgotten
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.records import Scope
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.listing import EventFilter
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
    combo: Name | None = None
    caller: Name | None = None
    """As `sessions` lists it. Without these two, every use of the id is forgotten."""


class OrderService:
    """Checks and stores orders. Each method raises InvalidRequest, or StoreError if Redis did not confirm."""

    def __init__(self, services: Services, combos: Combos) -> None:
        self._services, self._combos = services, combos
        self._listings, self._standing = Listings(services.redis, services.keys), StandingOrders(services, combos)

    async def use(self, order: UseOrder) -> Done:
        """Prefer an account while it can serve. A history that is too large for it is compacted first."""
        combo, account = order.combo, order.account
        if account is not None:
            account = find_account(self._combos, account, combo).account.id
        elif order.session is None and combo not in (await self._standing.read()).use:  # it can outlive its combo
            find_combos(self._combos, combo)
        session = None if order.session is None else _steerable(order.session)
        batch = Batch()
        self._services.orders.use(batch, combo, account, session)
        if session is not None:
            self._standing.note_session(batch, session)
        who = combo if session is None else f"session {session} of {combo}"
        message = f"{who} prefers {account} from its next request, while that account can serve"
        if account is None:
            message = f"{who} has no preferred account of its own now; {self._stay(combo)}"
        elif (await self._standing.read()).mode(combo, self._services.settings.for_combo(combo).mode) == "observe":
            message = f"{who} will prefer {account} once the combo leaves observe mode"
        if session is not None and not await self._listings.knows(session):
            if account is None:
                raise await self._listings.unknown(session)
            message += "; no request of that session has been seen yet"
        return await self._store(batch, message, combo=combo, session=session, account=account)

    async def reset(self, order: AccountOrder) -> Done:
        """Clear an account's cooldown, quota reading and declared-quota count."""
        route, batch = find_account(self._combos, order.account), Batch()
        account = route.account.id
        disabled = account in (await self._standing.read()).disabled  # and with Redis down, nothing is changed
        mates = ", ".join((await self._places(account))[0][1].pool_mates)
        self._services.tracker.reset(batch, route)
        self._services.accounts.extend_claim(batch, "recheck", route.name, 0)
        message = f"{account} is reset: its cooldown and quota reading are cleared"
        message += f", and so is the count that it shares with {mates}" * bool(mates)
        return await self._store(batch, message + ", but it is still disabled" * disabled, account=account)

    async def disable(self, order: AccountOrder) -> Done:
        """Send an account nothing until it is enabled."""
        account = find_account(self._combos, order.account).account.id
        batch, message = Batch(), f"{account} is disabled until it is enabled"
        for combo, _ in await self._places(account):
            if combo.mode == "observe":
                message += f", but {combo.name} is in observe mode, where LiteLLM still routes to it"
            elif not any(other.can_serve for other in combo.accounts if other.id != account):
                message += f"; no other account of {combo.name} can serve"
        self._services.orders.disable(batch, account, True)
        return await self._store(batch, message, account=account)

    async def enable(self, order: AccountOrder) -> Done:
        """Undo `disable`."""
        account = order.account
        if account not in (await self._standing.read()).disabled:  # an order can outlive its account
            account = find_account(self._combos, account).account.id
        batch = Batch()
        self._services.orders.disable(batch, account, False)
        return await self._store(batch, f"{account} is enabled", account=account)

    async def mode(self, order: ModeOrder) -> Done:
        """Switch every worker between relaying and only observing."""
        modes, batch = (await self._standing.read()).modes, Batch()
        if order.mode or order.combo not in modes:  # an order can outlive its combo
            find_combos(self._combos, order.combo)
        self._services.orders.set_mode(batch, order.combo, order.mode)
        if order.combo is None:
            for combo in filter(None, modes):
                self._services.orders.set_mode(batch, combo, None)
        who = order.combo or "every combo"
        message = f"{who} is in mode {order.mode}" if order.mode else f"{who} is in the mode of the config"
        if order.mode is None and order.combo and None in modes:
            message = f"{who} follows the order for every combo, which is mode {modes[None]}"
        message += ", where orders to use or disable an account do not hold" * (order.mode == "observe")
        return await self._store(batch, message, combo=order.combo)

    async def forget(self, order: ForgetOrder) -> Forgotten:
        """Delete all that is stored about a session: for every caller and combo, unless one is named."""
        session, deleted = stored_name(order.session), 0
        self._services.compactions.cache.forget(session)
        for scope in await self._scopes(session, order.combo, order.caller):
            groups = [self._combos.get(scope.combo, ())] if scope else self._combos.values()
            accounts = {route.account.id for routes in groups for route in routes}
            deleted += await self._services.forgetting.forget(session, accounts, self._services.clock(), scope)
        if not deleted:
            raise await self._listings.unknown(session)
        # Its event does not name the session, or that would be stored again.
        outcome = f"is forgotten: {deleted} keys and entries are deleted"
        await self._store(Batch(), f"a session {outcome}")
        return Forgotten(message=f"session {session} {outcome}", deleted=deleted)

    def _stay(self, combo: str) -> str:
        wait = self._services.settings.for_combo(combo).return_after
        if math.isinf(wait):
            return "a session that has moved stays there, as return_after is never"
        return f"a session that has moved stays there until {describe(wait)} after its move (return_after)"

    async def _scopes(self, session: str, combo: str | None, caller: str | None) -> set[Scope] | set[None]:
        """The uses of a session id that an order means. None stands for all."""
        if not (combo or caller):
            return {None}
        latest = await self._listings.latest(EventFilter(session=session, combo=combo, caller=caller))
        found = {Scope(event.caller, event.combo, session) for event in latest if event.caller and event.combo}
        return found or ({Scope(caller or "", combo, session)} if combo else set())  # keys outlive the last request

    async def _places(self, account: str) -> list[tuple[ComboView, AccountView]]:
        """The account as it stands in each of its combos."""
        names = [name for name, routes in self._combos.items() if any(r.account.id == account for r in routes)]
        combos = [(await status(self._services, self._combos, name)).combos[0] for name in names]
        return [(combo, view) for combo in combos for view in combo.accounts if view.id == account]

    async def _store(self, batch: Batch, message: str, **about: str | None) -> Done:
        """Sends the order in `batch`, and reports it once it is stored."""
        services, report = self._services, Batch()
        orders = services.orders.read(batch)
        await services.redis.send(batch)
        services.tracker.orders = orders()  # so that it holds on this worker even if Redis goes down now
        event = Event.model_validate({"at": services.clock(), "kind": "order", "reason": message, **about})
        services.reporter.report(report, event)
        await services.redis.try_to_send(report)
        return Done(message=message)


def _steerable(given: str) -> str:
    session = stored_name(given)
    if KNOWN_BY_HISTORY.fullmatch(session):
        raise InvalidRequest(
            f"Session {session} sends no id and is known only by its history, so it cannot be steered alone. "
            "Steer its whole combo, or have the client send x-context-relay-session."
        )
    return session
