"""Fallbacks that lead to a combo.

A hop is one step from a group to its fallback. The core makes it inside the same call, where we would not see it.
So we answer its pick with a stand-in deployment, and turn the attempt on that stand-in into a new call to the Router.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.calling import attempt
from litellm_context_relay.proxy.calling.attempt import Stock
from litellm_context_relay.proxy.routers import calls, strategy
from litellm_context_relay.proxy.routers.base import Router
from litellm_context_relay.proxy.routers.rust.adapter import RustRouter

_STAND_IN = "context-relay-hop"
_FROM_THE_WALK = ("fallback_depth", "max_fallbacks", "attempted_targets")
# The relay has made every retry that is due, and the core makes none after this kind of error.
_FINAL = {"kind": "BadRequestError", "classes": ["BadRequestError"], "status": 400, "num_retries": 0, "recorded": True}


@dataclass(slots=True)
class Walks:
    """The groups that a request has tried. A combo walks its own fallbacks, and shares this with the outer walk."""

    tried_by: dict[str, object] = field(default_factory=dict)
    errors: dict[str, Exception] = field(default_factory=dict)


async def pick_stand_in(stock: Stock, driver: Any, step: Json) -> Any:
    """Answers the core's pick with the stand-in deployment, if this fallback leads to a combo."""
    if not _leads_to_combo(RustRouter(driver._core), driver, step):
        # Stock does no pre-routing when it recovers a broken stream.
        return None if driver._cut_deployment else await stock(driver, step)
    model = step["model"]
    return {"model_name": model, "litellm_params": {"model": model}, "model_info": {"id": _STAND_IN}}


def ask_before_each_pick(stock: Callable[..., Json], core: Any, plan: Any, request: Json) -> Json:
    """Makes the core ask Python before each pick. It would skip that step when it starts from an error."""
    fields = stock(core, plan, request)
    return fields if plan.sync else {**fields, "pre_routes": True}


def _leads_to_combo(router: Router, driver: Any, step: Json) -> bool:
    """Whether this step enters another group that is a combo, and not just the next `order` of its own."""
    model, request = step["model"], driver._request
    if not step["fallback_depth"] or model == request.get("model") or attempt.is_alone():
        return False
    routed = calls.is_routed(driver._plan.handler, request)
    return routed and strategy.relayed_combo(router, model, request) is not None and bool(router.members(model))


async def call_combo(stock: Stock, driver: Any, step: Json) -> Any:
    """Turns the attempt on the stand-in into a call to the combo."""
    if step.get("deployment_id") != _STAND_IN:
        return await stock(driver, step)
    model, walks = step["model"], _walks_of(driver) or Walks({driver._request["model"]: driver._walk})
    driver.context_relay_walks = walks
    if model not in walks.errors:  # the core comes back for each of the combo's `order` levels
        try:
            with state.in_step(walks=walks):
                driver._last_response = await driver._core._drive(driver._plan, _request(driver, step))
        except Exception as error:
            walks.errors[model] = error
        else:
            driver._served = model, {}
            return {"ok": True, "total_tokens": 0, "deferred": True, "tracks_usage": False}
    return {**driver._failed(step, {}, None, walks.errors[model]), **_FINAL}


def _request(driver: Any, step: Json) -> Json:
    """The request for the combo, with what the core has counted of its fallbacks so far."""
    hop = driver._walk.hop_kwargs(step)
    stamps = {name: hop[name] for name in (*_FROM_THE_WALK, driver._plan.metadata_field) if name in hop}
    return {**_inherited(driver, step), **stamps, "model": step["model"]}


def _inherited(driver: Any, step: Json) -> Any:
    """It keeps the caller's own key only if LiteLLM would give it to every account. Before 1.113, it always would."""
    if not hasattr(driver, "_inherited_request"):
        return {**driver._request, **(step.get("params") or {})}
    model = step["model"]
    members = driver._core.registry().deployments(model)
    inherited = (driver._inherited_request(step, member, step["shape"], model) for member in members)
    with_least = min(inherited, key=lambda request: (len(request), len(request.get("headers") or ())))
    return driver._attempt_request(step, with_least)


async def try_each_group_once(stock: Stock, driver: Any, target: str) -> Any:
    """Refuses a fallback that another walk of this request has tried."""
    walks = _walks_of(driver)
    if walks and walks.tried_by.setdefault(target, driver._walk) is not driver._walk:
        return False
    return await stock(driver, target)


def _walks_of(driver: Any) -> Walks | None:
    return getattr(driver, "context_relay_walks", None) or state.step().walks
