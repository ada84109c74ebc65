"""Every account's state, from the same records and rules that route a request."""

from litellm_context_relay.accounts import health
from litellm_context_relay.admin.lookup import Combos, find_combo
from litellm_context_relay.admin.views import (
    AccountView,
    ComboView,
    StatusView,
    StoreView,
    Thresholds,
    WindowView,
    to_datetime,
)
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.relay.services import Services
from litellm_context_relay.routing.decide import Decision, decide
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.fit import TOO_LARGE
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.store.batch import Batch


async def status(services: Services, combos: Combos, only: str | None = None) -> StatusView:
    """The store and the combos, or `only` one of them. With Redis down, accounts are as this worker last knew them."""
    if only is not None:
        combos = {only: find_combo(combos, only)}
    routes = {route.account.id: route for group in combos.values() for route in group}
    batch, redis = Batch(), services.redis
    batch.add("EXISTS", services.events.key)  # with no accounts to read, this still finds out whether Redis is up
    take = services.tracker.read(batch, list(routes.values())) if routes else lambda: None
    counts = {account: services.accounts.count_too_large(batch, account, services.clock()) for account in routes}
    try:
        await redis.send(batch)
    except StoreError as error:
        store = StoreView(kind=redis.kind, description=redis.describe(), healthy=False, problem=str(error))
    else:
        take()
        store = StoreView(kind=redis.kind, description=redis.describe(), healthy=True, problem=redis.problem)
    now, too_large = services.clock(), {account: slot.value for account, slot in counts.items()}
    return StatusView(
        now=to_datetime(now), store=store, combos=[_combo(services, combos, n, too_large, now) for n in combos]
    )


def _combo(services: Services, combos: Combos, name: str, too_large: dict[str, int | None], now: float) -> ComboView:
    settings, orders = services.settings.for_combo(name), services.tracker.orders
    routes = sorted(combos[name], key=lambda route: (route.account.order, route.account.position))
    preferred = orders.use.get(name)
    decision = decide(services.tracker.candidates(routes), Demand(preferred=preferred), settings, now)
    return ComboView(
        name=name,
        mode=orders.mode(name, settings.mode),
        configured_mode=settings.mode,
        thresholds=Thresholds.model_validate(settings),
        preferred=preferred,
        serving=_serving(decision, preferred),
        accounts=[_account(verdict, settings, too_large[verdict.id], now) for verdict in decision.verdicts],
    )


def _serving(decision: Decision, preferred: str | None) -> list[str]:
    pick = decision.pick
    if pick is None:
        return []
    rank = (pick.tier, pick.candidate.account.order)
    peers = [v for v in decision.verdicts if v.block is None and (v.tier, v.candidate.account.order) == rank]
    sharing = [verdict.id for verdict in peers if verdict.candidate.account.weight]
    return sharing if pick.id in sharing and pick.id != preferred else [pick.id]


def _account(verdict: Verdict, settings: ComboSettings, too_large: int | None, now: float) -> AccountView:
    candidate, account_health = verdict.candidate, verdict.health
    reading, reason = candidate.state.reading, verdict.reason
    reported = [w for w in reading.windows if health.reset_time(w, reading.at) > now] if reading else []
    counted = [window for window in candidate.state.counted if (window.resets_at or 0) > now]
    resets_at = account_health.outage.until if account_health.outage else account_health.resets_at
    if too_large:
        reason += f"; {TOO_LARGE} in {too_large} session{'s' * (too_large > 1)}"
    return AccountView(
        id=verdict.id,
        state=health.status(account_health, settings, disabled=candidate.disabled, signed_in=candidate.signed_in),
        used=account_health.used,
        resets_at=None if resets_at is None else to_datetime(resets_at),
        reason=reason,
        model=candidate.account.model,
        window=verdict.room.window if verdict.room else None,
        quota_windows=[WindowView.model_validate(window) for window in reported + counted],
        sessions_too_large=too_large,
    )
