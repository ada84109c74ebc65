"""Asks LiteLLM which deployments the operator's rules allow, with the choices that are ours to make left open."""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any

import litellm
import litellm.router
from litellm.router_utils.pre_call_checks.deployment_affinity_check import DeploymentAffinityCheck
from litellm.router_utils.pre_call_checks.encrypted_content_affinity_check import EncryptedContentAffinityCheck
from litellm.router_utils.pre_call_checks.prompt_caching_deployment_check import PromptCachingDeploymentCheck

from litellm_context_relay.proxy.internals import wrap
from litellm_context_relay.records import Json

Stock = Callable[..., Awaitable[Any]]

_listing: ContextVar[bool] = ContextVar("context_relay_listing", default=False)


def install() -> None:
    wrap(litellm.utils, "get_order_filtered_deployments", _every_order)
    wrap(litellm.router, "async_get_cooldown_deployments", _no_cooldowns)
    wrap(litellm.Router, "_acount_pre_call_check_tokens", _no_size_check)
    for check in (DeploymentAffinityCheck, EncryptedContentAffinityCheck, PromptCachingDeploymentCheck):
        wrap(check, "async_filter_deployments", _no_affinity)


async def allowed(router: Any, model: str, kwargs: Json, call_type: str | None = None) -> list[Json]:
    """Empty where LiteLLM has to route the request itself. Raises what LiteLLM raises when it allows none."""
    history = {"messages": kwargs.get("messages"), "input": kwargs.get("input")}
    token = _listing.set(True)
    try:
        with router._route_capability_pin(call_type):
            if await router.async_pre_routing_hook(model=model, request_kwargs=kwargs, **history) is not None:
                return []
            found = await router.async_get_healthy_deployments(model=model, request_kwargs=kwargs, **history)
    finally:
        _listing.reset(token)
    return found if isinstance(found, list) else []


def is_auto_router(router: Any, combo: str) -> bool:
    """Such a group only picks another group."""
    positions = router.model_name_to_deployment_indices.get(combo) or ()
    return any(router.model_list[at]["litellm_params"]["model"].startswith("auto_router/") for at in positions)


def _every_order(stock: Callable[..., Any], deployments: list[Json], *args: Any, **kwargs: Any) -> Any:
    return deployments if _listing.get() else stock(deployments, *args, **kwargs)


async def _no_cooldowns(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    """One left from observe mode would hide an account, and `reset` could not lift it."""
    return [] if _listing.get() else await stock(*args, **kwargs)


async def _no_size_check(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    """The fit gate takes its place. The other pre-call checks, such as the region's, still run."""
    return 0 if _listing.get() else await stock(*args, **kwargs)


async def _no_affinity(stock: Stock, check: Any, /, **kwargs: Any) -> Any:
    """These narrow the list to one account, which may be the one that is out."""
    return kwargs["healthy_deployments"] if _listing.get() else await stock(check, **kwargs)
