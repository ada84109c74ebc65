"""Fallbacks that lead to a combo.

The core walks a request's fallbacks by itself, so a hop never comes in by the front. We answer its pick with a
stand-in deployment, and make the attempt on that stand-in a new call to the Router, which the relay then serves.
"""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from litellm.router_rust.core import RustCore, _Driver

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import attempt, calls, strategy
from litellm_context_relay.proxy.attempt import Stock
from litellm_context_relay.proxy.internals import wrap
from litellm_context_relay.proxy.routers.seam import Router

_STAND_IN = "context-relay-hop"
_FROM_THE_WALK = ("fallback_depth", "max_fallbacks", "attempted_targets")
# The relay has made every retry that is due, and the core makes none after this kind of error.
_FINAL = {"kind": "BadRequestError", "classes": ["BadRequestError"], "status": 400, "num_retries": 0, "recorded": True}


@dataclass(slots=True)
class _Walks:
    """A combo walks its own fallbacks, apart from the walk that led to it. Between them, a group is tried once."""

    tried_by: dict[str, object] = field(default_factory=dict)
    errors: dict[str, Exception] = field(default_factory=dict)


_walks: ContextVar[_Walks | None] = ContextVar("context_relay_walks", default=None)


def install(view: Callable[[Any], Router]) -> None:
    async def pick(stock: Stock, driver: Any, step: Json) -> Any:
        if not _leads_to_combo(view(driver._core), driver, step):
            # Stock does no pre-routing when it recovers a broken stream.
            return None if driver._cut_deployment else await stock(driver, step)
        model = step["model"]
        return {"model_name": model, "litellm_params": {"model": model}, "model_info": {"id": _STAND_IN}}

    wrap(RustCore, "_selection_fields", _ask_before_each_pick)
    wrap(_Driver, "pre_route", pick)
    wrap(_Driver, "attempt", _attempt)
    wrap(_Driver, "allow_fallback", _once_each)


def _ask_before_each_pick(stock: Callable[..., Json], core: Any, plan: Any, request: Json) -> Json:
    """A walk that begins with an error would not."""
    fields = stock(core, plan, request)
    return fields if plan.sync else {**fields, "pre_routes": True}


def _leads_to_combo(router: Router, driver: Any, step: Json) -> bool:
    """A hop within the request's own group is LiteLLM's walk of the `order` levels, after we left it the request."""
    model, request = step["model"], driver._request
    if not step["fallback_depth"] or model == request.get("model") or attempt.current():
        return False
    routed = calls.is_routed(driver._plan.handler, request)
    return routed and strategy.relayed_combo(router, model, request) is not None and bool(router.members(model))


async def _attempt(stock: Stock, driver: Any, step: Json) -> Any:
    if step.get("deployment_id") != _STAND_IN:
        return await stock(driver, step)
    model, walks = step["model"], _walks_of(driver) or _Walks({driver._request["model"]: driver._walk})
    driver.context_relay_walks = walks
    if model not in walks.errors:  # the core comes back for each of the combo's `order` levels
        token = _walks.set(walks)
        try:
            driver._last_response = await driver._core._drive(driver._plan, _request(driver, step))
        except Exception as error:
            walks.errors[model] = error
        else:
            driver._served = model, {}
            return {"ok": True, "total_tokens": 0, "deferred": True, "tracks_usage": False}
        finally:
            _walks.reset(token)
    return {**driver._failed(step, {}, None, walks.errors[model]), **_FINAL}


def _request(driver: Any, step: Json) -> Json:
    """LiteLLM keeps a caller's own key from other providers. If one account may not have it, none gets it."""
    model, hop = step["model"], driver._walk.hop_kwargs(step)
    members = driver._core.registry().deployments(model)
    inherited = (driver._inherited_request(step, member, step["shape"], model) for member in members)
    barest = min(inherited, key=lambda request: (len(request), len(request.get("headers") or ())))
    stamps = {name: hop[name] for name in (*_FROM_THE_WALK, driver._plan.metadata_field) if name in hop}
    return {**driver._attempt_request(step, barest), **stamps, "model": model}


async def _once_each(stock: Stock, driver: Any, target: str) -> Any:
    walks = _walks_of(driver)
    if walks and walks.tried_by.setdefault(target, driver._walk) is not driver._walk:
        return False
    return await stock(driver, target)


def _walks_of(driver: Any) -> _Walks | None:
    return getattr(driver, "context_relay_walks", None) or _walks.get()
