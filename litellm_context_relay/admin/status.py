"""Every account's state and forecast, from the same records and rules that route a request."""

from dataclasses import asdict, dataclass
from datetime import datetime

from litellm_context_relay.accounts import health
from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.pool import Ranking
from litellm_context_relay.admin.lookup import Combos, find_combos, routes_by_id
from litellm_context_relay.admin.views import (
    AccountView,
    ComboView,
    StatusView,
    StoreView,
    Thresholds,
    WindowView,
    to_datetime,
)
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.errors import StoreError
from litellm_context_relay.core.records import Fault, QuotaWindow
from litellm_context_relay.planning import history
from litellm_context_relay.planning.forecast import LOOKS_BACK, Forecast, combo_forecast, first_to_run_out, forecast
from litellm_context_relay.relay.services import Services
from litellm_context_relay.routing.decide import Decision, decide
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.fit import TOO_LARGE
from litellm_context_relay.routing.verdicts import Block, Tier, Verdict
from litellm_context_relay.store.batch import Batch

DEAD_CREDENTIAL = (Fault.AUTH, Fault.SIGNED_OUT)
_NOT_IN_FORCE = "; the order does not hold in observe mode, where LiteLLM still routes to it"


@dataclass(frozen=True, slots=True)
class _Survey:
    """What was read about the accounts, apart from their states, which the tracker holds."""

    now: float
    too_large: dict[str, int | None]
    forecasts: dict[str, dict[QuotaWindow, Forecast]]
    pools: dict[str, set[str]]
    """By account, the pools of its declared quotas. Accounts without one are left out."""


async def status(services: Services, combos: Combos, only: str | None = None) -> StatusView:
    """The store and the combos, or `only` one of them. With Redis down, accounts are as this worker last knew them."""
    pools, combos = _pools(combos), find_combos(combos, only)
    combos = {name: [await services.with_budget(route) for route in group] for name, group in combos.items()}
    routes = routes_by_id(combos)
    batch, redis = Batch(), services.redis
    batch.add("EXISTS", services.events.key)  # with no accounts to read, this still finds out whether Redis is up
    take = services.tracker.read(batch, list(routes.values())) if routes else lambda: None
    counts = {account: services.accounts.count_too_large(batch, account, services.clock()) for account in routes}
    try:
        await redis.send(batch)
        take()
        healthy, problem = True, redis.problem
    except StoreError as error:
        healthy, problem = False, str(error)
    store = StoreView(kind=redis.kind, description=redis.describe(), healthy=healthy, problem=problem)
    forecasts = await _forecasts(services, list(routes.values()))
    too_large = {account: count.value for account, count in counts.items()}
    survey = _Survey(services.clock(), too_large, forecasts, pools)
    views = [_combo(services, combos, name, survey) for name in combos]
    return StatusView(now=to_datetime(survey.now), store=store, combos=views)


def is_usable(account: AccountView, now: datetime) -> bool:
    """It can serve, or is out for no longer than a rate limit lasts."""
    if account.state == "cooling_down" and account.resets_at and not account.return_is_guess:
        return (account.resets_at - now).total_seconds() <= health.RATE_LIMIT_SPAN
    return account.can_serve


def _pools(combos: Combos) -> dict[str, set[str]]:
    routes = routes_by_id(combos)
    return {
        account: pools for account, route in routes.items() if (pools := {q.pool for q in route.declared if q.pool})
    }


async def _forecasts(services: Services, routes: list[Route]) -> dict[str, dict[QuotaWindow, Forecast]]:
    batch, store, now, state = Batch(), history.HistoryStore(services.keys), services.clock(), services.tracker.state
    known = [route.account.id for route in routes if history.quota_windows(state(route), now)]
    stored = {account: store.read(batch, account, now - LOOKS_BACK) for account in known}
    await services.redis.try_to_send(batch)
    forecasts = {}
    for route in routes:  # a turn may have brought a first reading meanwhile
        reserve, read = route.account.settings.reserve, stored.get(route.account.id, list)
        points = history.with_current(read(), state(route), now)
        windows, limit = history.quota_windows(state(route), now), 1 - reserve.share if reserve else 1
        forecasts[route.account.id] = {window: forecast(window, points, limit, now) for window in windows}
    return forecasts


def _combo(services: Services, combos: Combos, name: str, survey: _Survey) -> ComboView:
    settings, orders = services.settings.for_combo(name), services.tracker.orders
    routes = sorted(combos[name], key=lambda route: (route.account.order, route.account.position))
    preferred = next((route.account.id for route in routes if route.account.id == orders.use.get(name)), None)
    decision = decide(services.tracker.pool(Ranking(routes)), Demand(preferred=preferred), settings, survey.now)
    mode = orders.mode(name, settings.mode)
    accounts = [_account(verdict, settings, survey, mode == "observe") for verdict in decision.verdicts]
    usable = [account for account in accounts if is_usable(account, to_datetime(survey.now))]
    # Accounts that draw on the same pools have one quota between them.
    distinct = {frozenset(survey.pools.get(one.id, ())) or one.id: one for one in usable}.values()
    outlooks = {one.label: first_to_run_out(survey.forecasts.get(one.id, {}).values()) for one in distinct}
    out = {one.id: one.label for one in accounts if one not in usable and not one.return_is_guess}
    back_at = {out[v.id]: v.retry_at for v in decision.verdicts if v.retry_at and v.id in out}
    outlook, outlook_reason, runs_out_at = combo_forecast(outlooks, back_at, survey.now)
    return ComboView(
        name=name,
        mode=mode,
        configured_mode=settings.mode,
        thresholds=Thresholds.model_validate(settings),
        preferred=preferred,
        serving=_serving(decision, preferred),
        runs_out_at=_time(runs_out_at),
        outlook=outlook,
        outlook_reason=outlook_reason,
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


def _account(verdict: Verdict, settings: ComboSettings, survey: _Survey, observing: bool) -> AccountView:
    candidate, account, outage = verdict.candidate, verdict.candidate.account, verdict.health.outage
    reading, too_large = candidate.state.reading, survey.too_large[account.id]
    forecasts, pools = survey.forecasts.get(account.id, {}), survey.pools.get(account.id, set())
    windows = [_window(window, forecasts.get(window)) for window in history.live_windows(candidate.state, survey.now)]
    fullest = max(forecasts, key=lambda window: window.used, default=None)
    outlook = first_to_run_out(forecasts.values()) or Forecast(left=1)
    is_guess = outage and (outage.fault in DEAD_CREDENTIAL or (outage.next_try and outage.fault != Fault.RATE_LIMIT))
    is_disabled = verdict.block is Block.DISABLED
    return AccountView(
        id=account.id,
        label=account.label,
        state=health.status(verdict.health, settings, disabled=is_disabled, signed_in=candidate.signed_in),
        can_serve=verdict.block is None,
        last_resort=verdict.block is None and verdict.tier is not Tier.GOOD,
        reserve_only=verdict.block is Block.RESERVED,
        paused=account.paused,
        fault=outage.cause or outage.fault.value if outage else None,
        return_is_guess=bool(is_guess),
        used=fullest.used if fullest else None,
        resets_at=_time(outage.until if outage else fullest.resets_at if fullest else None),
        reason=_reason(verdict, too_large) + _NOT_IN_FORCE * (observing and candidate.disabled),
        model=account.model,
        window=verdict.room.window if verdict.room else None,
        quota_windows=windows,
        declared_quota=bool(account.settings.quota),
        pool_mates=[mate for mate, own in survey.pools.items() if own & pools and mate != account.id],
        read_at=_time(reading.at if reading and reading.windows else None),
        reserve=account.settings.reserve.share if account.settings.reserve else None,
        burn_per_hour=outlook.burn_per_hour,
        runs_out_at=_time(outlook.runs_out_at),
        sessions_too_large=too_large,
    )


def _window(window: QuotaWindow, outlook: Forecast | None) -> WindowView:
    label, rates = history.window_label(history.window_name(window)), asdict(outlook or Forecast(left=1))
    return WindowView.model_validate(rates | asdict(window) | {"label": label, "rate_limit": outlook is None})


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
