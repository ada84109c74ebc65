"""Every account's state and forecast, from the same records and rules that route a request."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from litellm_context_relay.accounts import health
from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.pool import Ranking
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
from litellm_context_relay.planning.forecast import LOOKS_BACK, Forecast, combo_runs_out_at, forecast
from litellm_context_relay.planning.history import HistoryStore, quota_windows, with_current
from litellm_context_relay.relay.services import Services
from litellm_context_relay.routing.decide import Decision, decide
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.fit import TOO_LARGE
from litellm_context_relay.routing.verdicts import Block, Tier, Verdict
from litellm_context_relay.store.batch import Batch


@dataclass(frozen=True, slots=True)
class _Survey:
    """What was read about the accounts, apart from their states, which the tracker holds. Both are by account."""

    now: float
    too_large: dict[str, int | None]
    forecasts: dict[str, Forecast | None]


async def status(services: Services, combos: Combos, only: str | None = None) -> StatusView:
    """The store and the combos, or `only` one of them. With Redis down, accounts are as this worker last knew them."""
    if only is not None:
        combos = {only: find_combo(combos, only)}
    combos = {name: [await services.with_budget(route) for route in group] for name, group in combos.items()}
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
    forecasts = await _forecasts(services, list(routes.values()))
    survey = _Survey(services.clock(), {account: count.value for account, count in counts.items()}, forecasts)
    views = [_combo(services, combos, name, survey) for name in combos]
    return StatusView(now=to_datetime(survey.now), store=store, combos=views)


def is_usable(account: AccountView, now: datetime) -> bool:
    """It can serve, or is out for no longer than a rate limit lasts."""
    if account.state == "cooling_down" and account.resets_at:
        return (account.resets_at - now).total_seconds() <= health.RATE_LIMIT_SPAN
    return account.can_serve


async def _forecasts(services: Services, routes: list[Route]) -> dict[str, Forecast | None]:
    batch, history, now, state = Batch(), HistoryStore(services.keys), services.clock(), services.tracker.state
    known = [route for route in routes if quota_windows(state(route), now)]
    stored = [history.read(batch, route.account.id, now - LOOKS_BACK) for route in known]
    with suppress(StoreError):
        await services.redis.send(batch)
    forecasts = {}
    for route, points in zip(known, stored, strict=True):
        reserve = route.account.settings.reserve
        windows, limit = quota_windows(state(route), now), 1 - reserve.share if reserve else 1
        forecasts[route.account.id] = forecast(windows, with_current(points(), state(route), now), limit, now)
    return forecasts


def _combo(services: Services, combos: Combos, name: str, survey: _Survey) -> ComboView:
    settings, orders = services.settings.for_combo(name), services.tracker.orders
    routes = sorted(combos[name], key=lambda route: (route.account.order, route.account.position))
    preferred = next((route.account.id for route in routes if route.account.id == orders.use.get(name)), None)
    decision = decide(services.tracker.pool(Ranking(routes)), Demand(preferred=preferred), settings, survey.now)
    accounts = [_account(verdict, settings, survey) for verdict in decision.verdicts]
    usable = {account.id for account in accounts if is_usable(account, to_datetime(survey.now))}
    back_at = [verdict.retry_at for verdict in decision.verdicts if verdict.retry_at and verdict.id not in usable]
    runs_out_at = combo_runs_out_at([survey.forecasts.get(account) for account in usable], back_at, survey.now)
    return ComboView(
        name=name,
        mode=orders.mode(name, settings.mode),
        configured_mode=settings.mode,
        thresholds=Thresholds.model_validate(settings),
        preferred=preferred,
        serving=_serving(decision, preferred),
        runs_out_at=_time(runs_out_at),
        accounts=accounts,
    )


def _serving(decision: Decision, preferred: str | None) -> list[str]:
    pick = decision.pick
    if pick is None:
        return []
    rank = (pick.tier, pick.candidate.account.order)
    peers = [v for v in decision.verdicts if v.block is None and (v.tier, v.candidate.account.order) == rank]
    sharing = [verdict.id for verdict in peers if verdict.candidate.account.weight]
    return sharing if pick.id in sharing and pick.id != preferred else [pick.id]


def _account(verdict: Verdict, settings: ComboSettings, survey: _Survey) -> AccountView:
    candidate, account, outage = verdict.candidate, verdict.candidate.account, verdict.health.outage
    reading, too_large = candidate.state.reading, survey.too_large[account.id]
    reported = [w for w in reading.windows if health.reset_time(w, reading.at) > survey.now] if reading else []
    counted = [window for window in candidate.state.counted if (window.resets_at or 0) > survey.now]
    outlook = survey.forecasts.get(account.id) or Forecast(left=1)
    return AccountView(
        id=account.id,
        label=account.label,
        state=_state(verdict, settings),
        can_serve=verdict.block is None,
        last_resort=verdict.block is None and verdict.tier is not Tier.GOOD,
        reserve_only=verdict.block is Block.RESERVED,
        paused=account.paused,
        fault=outage.fault.value if outage else None,
        used=verdict.health.used,
        resets_at=_time(outage.until if outage else verdict.health.resets_at),
        reason=_reason(verdict, too_large),
        model=account.model,
        window=verdict.room.window if verdict.room else None,
        quota_windows=[WindowView.model_validate(window) for window in reported + counted],
        declared_quota=bool(account.settings.quota),
        reserve=account.settings.reserve.share if account.settings.reserve else None,
        burn_per_hour=outlook.burn_per_hour,
        runs_out_at=_time(outlook.runs_out_at),
        sessions_too_large=too_large,
    )


def _state(verdict: Verdict, settings: ComboSettings) -> health.Status:
    candidate = verdict.candidate
    return health.status(
        verdict.health, settings, disabled=verdict.block is Block.DISABLED, signed_in=candidate.signed_in
    )


def _reason(verdict: Verdict, too_large: int | None) -> str:
    """The verdict's reason, with the provider's words for a run of refusals, which only admins may read."""
    reason, cooldown = verdict.reason, verdict.candidate.state.cooldown
    if cooldown and cooldown.message and reason == verdict.health.last_resort:
        reason += f": {cooldown.message}"
    if (limits := verdict.candidate.state.limits) and (guess := limits.truncates_at or limits.refused):
        how = "cut its prompts to" if limits.truncates_at else "refused"
        reason += f"; three sessions agree that it has {how} about {guess} tokens, so that is taken for its window"
    if too_large:
        reason += f"; {TOO_LARGE} in {too_large} session{'s' * (too_large > 1)}"
    return reason


def _time(seconds: float | None) -> datetime | None:
    return None if seconds is None else to_datetime(seconds)
