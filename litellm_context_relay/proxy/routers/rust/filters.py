"""Runs the core's filters, and stops short of its last one, which keeps only the lowest `order`."""

import inspect
from collections.abc import Callable
from typing import Any

from litellm.router_attempt import for_requested_model
from litellm.router_rust.core import RustCore, _document

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.calling.attempt import Stock

_LAST_STAGE = "embedding_batch"
"""Any request may ask for this stage, whose candidates have passed every filter but that of `order`."""
_HISTORY_ARGUMENTS = 2 if "input" in inspect.signature(RustCore._answer_callback_filters).parameters else 1
"""The callback filters take `messages`, and from 1.114 also `input`."""


async def allowed(core: Any, plan: Any, request: Json) -> list[Json]:
    model = request["model"]
    with state.in_step(listing=True):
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
    if accounts := state.barred():
        step = {**step, "candidates": [each for each in step["candidates"] if each not in accounts]}
    return await stock(core, step, *args)


def skip_size_check(stock: Callable[[Any], bool], facts: Any) -> bool:
    """Keeps LiteLLM from counting a request's tokens while we list, since the relay judges its size itself."""
    return not state.step().listing and stock(facts)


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
        asked = _cooldowns_asked_for(step)
        return [None] * len(asked) if asked else await core._answer_cache(step)
    history = plan.pick_input(request)
    if step["stage"] == "callback_filters":
        return (await core._answer_callback_filters(step, request, *history[:_HISTORY_ARGUMENTS]))[0]
    return await core._answer_select(step, request, *history)


def _cooldowns_asked_for(step: Json) -> list[str]:
    """1.110 has no step of its own for cooldowns, and reads them as cache keys."""
    if step["op"] == "cooldowns":
        return list(step["ids"])
    return [key for key in step["keys"] if key.endswith(":cooldown")] if step["op"] == "batch_get" else []
