"""Whether a caller may still be billed for a summary."""

import asyncio
import time

from litellm.llms.anthropic.pass_through.caller_model_checks import caller_model_verdict
from litellm.proxy import proxy_server

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.routers.base import Router

_LONGEST_WAIT = 30.0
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
