"""The adapter for the Router that is written in Python, up to LiteLLM 1.109, and its wrappers."""

import functools
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import nullcontext
from typing import Any

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.calling import attempt
from litellm_context_relay.proxy.calling.attempt import AttemptWatcher, Stock
from litellm_context_relay.proxy.routers import accounts, strategy
from litellm_context_relay.proxy.routers.base import Router, from_core
from litellm_context_relay.proxy.routers.calls import RouterCall


class PythonRouter(Router):
    public = from_core(lambda core: core)
    cache = from_core(lambda core: core.cache)
    deployments = from_core(lambda core: core.model_list)
    positions = from_core(lambda core: core.model_id_to_deployment_index_map)
    groups = from_core(lambda core: core.model_name_to_deployment_indices)
    routing_groups = from_core(lambda core: core.routing_groups)
    team_groups = from_core(lambda core: core.team_public_model_names)

    def members(self, name: str) -> Sequence[Json]:
        return self.core.get_model_list(model_name=name) or ()

    def alias_target(self, name: str) -> str | None:
        return self.core.get_model_from_alias(model=name) or None

    def wildcard_matches(self, name: str) -> Sequence[Json]:
        return self.core.pattern_router.route(name) or ()

    def takes_override(self, strategy: object) -> bool:
        return bool(self.core._get_request_routing_strategy_override({"routing_strategy": strategy}))

    def setting(self, name: str) -> Any:
        return getattr(self.core, name)

    async def allowed_for_chat(self, kwargs: Json) -> list[Json]:
        return await _allowed(self.core, kwargs, None)


class _PythonCall(RouterCall):
    def __init__(self, stock: Stock, core: Any, kwargs: Json) -> None:
        """`stock` is the Router's own `async_function_with_fallbacks`."""
        self._stock, self.router, self.kwargs = stock, PythonRouter(core), kwargs
        self._generic = getattr(kwargs.get("original_generic_function"), "__name__", None)
        self.name = self._generic or getattr(kwargs.get("original_function"), "__name__", "").removeprefix("_")
        self.metadata_field = "litellm_metadata" if self._generic else "metadata"

    async def allowed(self) -> list[Json]:
        return await _allowed(self.router.core, self.kwargs, self._generic)

    async def send(self, kwargs: Json) -> Any:
        return await self._stock(self.router.core, **kwargs)

    async def send_watched(self, watcher: AttemptWatcher) -> Any:
        stock_call = self.kwargs["original_function"]

        @functools.wraps(stock_call)
        async def watched(*args: Any, **kwargs: Any) -> Any:
            started, metadata = time.time(), kwargs.get(self.metadata_field) or {}
            try:
                response = await stock_call(*args, **kwargs)
            except Exception as error:
                await watcher.note(getattr(error, "failed_deployment_id", ""), started, error)
                raise
            info = metadata.get("model_info") or {}
            await watcher.note(info.get("original_model_id") or info.get("id", ""), started, None)
            return response

        return await self.send(self.kwargs | {"original_function": watched})

    async def fall_back(self, error: Exception, lists: Json) -> Any:
        kwargs = self.kwargs | {"_target_order": attempt.PAST_EVERY_ORDER}
        kwargs.pop("disable_fallbacks", None)
        return await self.router.core.async_function_with_fallbacks_common_utils(
            e=error,
            disable_fallbacks=False,
            model_group=kwargs["model"],
            args=(),
            kwargs=kwargs,
            include_fallback_errors=kwargs.get("include_fallback_errors") is True,
            **lists,
        )


async def _allowed(core: Any, kwargs: Json, call_type: str | None) -> list[Json]:
    request = {"model": kwargs["model"], "messages": kwargs.get("messages"), "input": kwargs.get("input")}
    # Early 1.108 releases do not yet filter by what each deployment can serve.
    with state.in_step(listing=True), getattr(core, "_route_capability_pin", nullcontext)(call_type):
        if await core.async_pre_routing_hook(request_kwargs=kwargs, **request) is not None:
            return []
        found = await core.async_get_healthy_deployments(request_kwargs=kwargs, **request)
    return found if isinstance(found, list) else []


def build(built: Callable[[Router], None], stock: Callable[..., None], core: Any, /, *args: Any, **kwargs: Any) -> None:
    """Builds a Router whose settings may name our strategy, and tells `built` of it."""
    settings, choice = strategy.translate(kwargs)
    stock(core, *args, **settings)
    strategy.remember(core, choice)
    built(PythonRouter(core))


async def intercept(
    handle: Callable[[RouterCall], Awaitable[Any]], stock: Stock, core: Any, /, *args: Any, **kwargs: Any
) -> Any:
    """Gives `handle` every call to the Router, each fallback included, before a deployment is picked."""
    return await (stock(core, *args, **kwargs) if args else handle(_PythonCall(stock, core, kwargs)))


def keep_every_order(stock: Callable[..., Any], deployments: list[Json], *args: Any, **kwargs: Any) -> Any:
    """Lists the deployments of every `order`, where stock lists only the lowest."""
    return deployments if state.step().listing else stock(deployments, *args, **kwargs)


async def ignore_cooldowns(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    return [] if state.step().listing else await stock(*args, **kwargs)


async def skip_size_check(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    return 0 if state.step().listing else await stock(*args, **kwargs)


def leave_out_barred(stock: Callable[..., list[Json]], core: Any, /, *args: Any, **kwargs: Any) -> list[Json]:
    """Drops barred accounts where the Router drops paused ones, which it does for every strategy."""
    deployments, accounts = stock(core, *args, **kwargs), state.barred()
    return [each for each in deployments if each["model_info"]["id"] not in accounts] if accounts else deployments


async def pick_pinned(stock: Stock, core: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Answers the Router's pick with the deployment of our attempt. A pick of its own must be admitted."""
    deployment = attempt.take_pin() or await stock(core, *args, **kwargs)
    while not await attempt.is_admitted(deployment["model_info"]["id"]):
        deployment = await stock(core, *args, **kwargs)
    return deployment


async def skip_fallbacks(stock: Stock, core: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Returns an attempt's error to the relay, which decides when the operator's fallbacks are due."""
    if attempt.is_alone():
        raise args[0] if args else kwargs["e"]
    request = kwargs.get("kwargs") or {}
    if attempt.was_pinned(request.get("litellm_metadata") or request.get("metadata")):
        # A stream of ours broke after content. Only the operator's fallbacks may go on with it.
        kwargs["kwargs"] = request | {"_target_order": attempt.PAST_EVERY_ORDER}
    return await stock(core, *args, **kwargs)


async def skip_stream_retry(stock: Stock, core: Any, error: Exception, /, *args: Any, **kwargs: Any) -> Any:
    """Returns the error of a stream that broke early to the relay, where stock would retry it."""
    if attempt.is_alone():
        raise getattr(error, "original_exception", None) or error
    return await stock(core, error, *args, **kwargs)


def skip_cooldown(stock: Callable[..., bool], core: Any, /, *args: Any, **kwargs: Any) -> bool:
    """Keeps LiteLLM's cooldown off our accounts. It would hide one after a bad request, and blocks on Redis."""
    call = args[0] if args else kwargs["kwargs"]
    return False if attempt.was_pinned(call.get("litellm_params")) else stock(core, *args, **kwargs)


def update_settings(stock: Callable[..., None], core: Any, /, **settings: Any) -> None:
    with strategy.updating(core, settings) as translated:
        stock(core, **translated)


def note_deployment(stock: Callable[..., Any], core: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Shows us a deployment's parameters as they were declared."""
    params = kwargs.get("_litellm_params") or (args[2] if len(args) > 2 else {})
    deployment = stock(core, *args, **kwargs)
    accounts.note_declared(deployment, params)
    return deployment
