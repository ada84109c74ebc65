"""Runs the core's filters, and stops short of its last one, which keeps only the lowest `order`."""

from typing import Any

from litellm.router_attempt import for_requested_model
from litellm.router_rust.core import _document

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import barred, listing
from litellm_context_relay.proxy.attempt import Stock

_LAST_STAGE = "embedding_batch"
"""Any request may ask for this stage, whose candidates have passed every filter but that of `order`."""


async def allowed(core: Any, plan: Any, request: Json) -> list[Json]:
    model = request["model"]
    with listing.only_operators_rules():
        if await core._core_async_pre_routing_hook(model, request, *plan.pick_input(request)) is not None:
            return []
        step = await _run_filters(core, plan, request)
    if step["kind"] != "select":  # with no more than one left, the core may skip the last stage
        return [] if step["kind"] == "failed" or step["single"] else list(step["deployments"])
    ids = await _answer(core, plan, request, step) if plan.kind == "embedding" else step["candidates"]
    registry = core.registry()
    name = registry.resolve(model)
    return [for_requested_model(registry.deployment_dict(each), name) for each in ids]


async def leave_out_barred(stock: Stock, core: Any, step: Json, /, *args: Any) -> Any:
    """Drops barred accounts from the candidates of LiteLLM's own pick."""
    if accounts := barred.current():
        step = {**step, "candidates": [each for each in step["candidates"] if each not in accounts]}
    return await stock(core, step, *args)


async def _run_filters(core: Any, plan: Any, request: Json) -> Any:
    # Without `has_image` an account that takes no images is listed, and so passed over with a reason.
    ours = {"has_image": False, "pre_routes": False, _LAST_STAGE: True}
    fields = {**core._routing_fields(request), **core._selection_fields(plan, request), **ours}
    core._sync_routing_state()
    machine = core._handle.healthy(request["model"], _document(fields))
    step = machine.next(None)
    while step["kind"] not in ("done", "failed") and step.get("stage") != _LAST_STAGE:
        step = machine.next(await _answer(core, plan, request, step))
    return step


async def _answer(core: Any, plan: Any, request: Json, step: Json) -> Any:
    if step["kind"] == "cache":
        return [None] * len(step["ids"]) if step["op"] == "cooldowns" else await core._answer_cache(step)
    history = plan.pick_input(request)
    if step["stage"] == "pre_call":
        return core._pre_call_facts(step, request, *history)._answer({})  # with no token counts
    if step["stage"] == "callback_filters":
        return (await core._answer_callback_filters(step, request, *history))[0]
    return await core._answer_select(step, request, *history)
