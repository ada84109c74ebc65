"""LiteLLM's own budgets: whether a caller may still be billed for a summary, and whether an account is out."""

import asyncio
import time
from contextlib import suppress

import litellm
from litellm.llms.anthropic.pass_through.caller_model_checks import caller_model_verdict
from litellm.proxy import proxy_server
from litellm.router_strategy.budget_limiter import RouterBudgetLimiting, budget_window_seconds

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.routers.accounts import route_of
from litellm_context_relay.proxy.routers.base import Router

_LONGEST_WAIT = 30.0
_LONGEST_READ = 0.1
_POLL_EVERY = 0.05
_USUAL_BOOKING_TIME = 2.0


async def may_call(router: Router, model: str, metadata: Json) -> bool:
    """LiteLLM's own checks of access, budgets and limits, for the caller in the proxy's `metadata`."""
    verdict = await caller_model_verdict(metadata.get("user_api_key_auth"), model, router.public, metadata)
    return bool(verdict == "allowed")


async def wait_until_booked(metadata: Json) -> None:
    """Waits until a served request counts against its caller's budgets, which LiteLLM sees to in the background.

    A request under any budget holds a reservation of its highest possible cost until then.
    """
    reservation = metadata.get("user_api_key_budget_reservation")
    if isinstance(reservation, dict):
        give_up = time.monotonic() + _LONGEST_WAIT
        while not reservation.get("finalized") and time.monotonic() < give_up:
            await asyncio.sleep(_POLL_EVERY)
    elif proxy_server.general_settings.get("disable_budget_reservation"):
        await asyncio.sleep(_USUAL_BOOKING_TIME)  # nothing tells us when


async def spent_until(router: Router | None, account: str) -> float | None:
    """When an account is back that its `max_budget`, or its provider's budget, has taken out. None if neither has."""
    limiter = next((each for each in litellm.callbacks if type(each) is RouterBudgetLimiting), None)
    if limiter is None or router is None or account not in router.positions:
        return None
    provider, ends = route_of(router, router.deployments[router.positions[account]]).account.provider, []
    for kind, name in (("deployment", account), ("provider", provider)):
        budget = (getattr(limiter, f"{kind}_budget_config") or {}).get(name)
        if not (budget and budget.max_budget):
            continue
        # Each worker copies the spend from the proxy's Redis every second, and routes by its copy.
        spend = limiter.dual_cache.in_memory_cache.get_cache(f"{kind}_spend:{name}:{budget.budget_duration}")
        if float(spend or 0) >= budget.max_budget:
            start = time.time()
            with suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_READ):
                    start = float(await limiter.dual_cache.async_get_cache(f"{kind}_budget_start_time:{name}") or start)
            ends.append(start + budget_window_seconds(start, budget.budget_duration))
    return max(ends, default=None)
