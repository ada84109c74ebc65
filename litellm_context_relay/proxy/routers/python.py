"""The Router that is written in Python, up to LiteLLM 1.109."""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from importlib import import_module
from typing import Any

import litellm

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import accounts, attempt, chatgpt, listing, strategy
from litellm_context_relay.proxy.attempt import Stock
from litellm_context_relay.proxy.internals import wrap
from litellm_context_relay.proxy.routers.relied_on import python_class, python_name
from litellm_context_relay.proxy.routers.seam import Entry, Hooks, Router, Watcher


class Adapter(Router):
    @staticmethod
    def install(hooks: Hooks) -> None:
        def build(stock: Callable[..., None], core: Any, /, *args: Any, **kwargs: Any) -> None:
            settings, asked = strategy.translate(kwargs)
            stock(core, *args, **settings)
            strategy.remember(core, asked)
            hooks.built(Adapter(core))

        async def enter(stock: Stock, core: Any, /, *args: Any, **kwargs: Any) -> Any:
            return await (stock(core, *args, **kwargs) if args else hooks.enter(_Entry(stock, core, kwargs)))

        module_name, class_name = python_class()
        module = import_module(module_name)
        owner = getattr(module, class_name)
        wrap(owner, "__init__", build)
        wrap(owner, "async_function_with_fallbacks", enter)
        for name, around in _WRAPPERS.items():
            wrap(owner, python_name(name), around)
        wrap(module, "async_get_cooldown_deployments", _no_cooldowns)
        wrap(litellm.utils, "get_order_filtered_deployments", _every_order)

    @property
    def public(self) -> Any:
        return self.core

    @property
    def cache(self) -> Any:
        return self.core.cache

    @property
    def deployments(self) -> Sequence[Json]:
        return self.core.model_list  # type: ignore[no-any-return]

    @property
    def positions(self) -> Mapping[str, int]:
        return self.core.model_id_to_deployment_index_map  # type: ignore[no-any-return]

    @property
    def groups(self) -> Mapping[str, Sequence[int]]:
        return self.core.model_name_to_deployment_indices  # type: ignore[no-any-return]

    @property
    def routing_groups(self) -> Mapping[str, Any]:
        return self.core.routing_groups  # type: ignore[no-any-return]

    def members(self, name: str) -> Sequence[Json]:
        return self.core.get_model_list(model_name=name) or ()

    def alias_target(self, name: str) -> str | None:
        return self.core.get_model_from_alias(model=name) or None

    def wildcard_matches(self, name: str) -> Sequence[Json]:
        return self.core.pattern_router.route(name) or ()

    def takes_override(self, strategy: object) -> bool:
        return bool(self.core._get_request_routing_strategy_override({"routing_strategy": strategy}))

    def fallback_list(self, name: str) -> Any:
        return getattr(self.core, name)

    async def allowed_for_chat(self, kwargs: Json) -> list[Json]:
        return await _allowed(self.core, kwargs, None)


class _Entry(Entry):
    def __init__(self, stock: Stock, core: Any, kwargs: Json) -> None:
        """`stock` is the Router's own `async_function_with_fallbacks`."""
        self._stock, self.router, self.kwargs = stock, Adapter(core), kwargs
        self._generic = getattr(kwargs.get("original_generic_function"), "__name__", None)
        self.name = self._generic or getattr(kwargs.get("original_function"), "__name__", "").removeprefix("_")
        self.metadata_field = "litellm_metadata" if self._generic else "metadata"

    async def allowed(self) -> list[Json]:
        return await _allowed(self.router.core, self.kwargs, self._generic)

    async def send(self, kwargs: Json) -> Any:
        return await self._stock(self.router.core, **kwargs)

    async def send_watched(self, watcher: Watcher) -> Any:
        stock_call = self.kwargs["original_function"]

        @functools.wraps(stock_call)
        async def watched(*args: Any, **kwargs: Any) -> Any:
            started, metadata = time.time(), kwargs.get(self.metadata_field) or {}
            try:
                response = await stock_call(*args, **kwargs)
            except Exception as error:
                await watcher(getattr(error, "failed_deployment_id", None), started, error)
                raise
            info = metadata.get("model_info") or {}
            await watcher(info.get("original_model_id") or info.get("id"), started, None)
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
    asked = {"model": kwargs["model"], "messages": kwargs.get("messages"), "input": kwargs.get("input")}
    # Early 1.108 releases do not yet filter by what each deployment can serve.
    with listing.choices_left_open(), getattr(core, "_route_capability_pin", nullcontext)(call_type):
        if await core.async_pre_routing_hook(request_kwargs=kwargs, **asked) is not None:
            return []
        found = await core.async_get_healthy_deployments(request_kwargs=kwargs, **asked)
    return found if isinstance(found, list) else []


def _every_order(stock: Callable[..., Any], deployments: list[Json], *args: Any, **kwargs: Any) -> Any:
    return deployments if listing.is_under_way() else stock(deployments, *args, **kwargs)


async def _no_cooldowns(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    return [] if listing.is_under_way() else await stock(*args, **kwargs)


async def _no_size_check(stock: Stock, *args: Any, **kwargs: Any) -> Any:
    return 0 if listing.is_under_way() else await stock(*args, **kwargs)


async def _pinned(stock: Stock, core: Any, /, *args: Any, **kwargs: Any) -> Any:
    return attempt.take_pin() or await stock(core, *args, **kwargs)


async def _no_fallbacks(stock: Stock, core: Any, /, *args: Any, **kwargs: Any) -> Any:
    if attempt.is_alone():
        raise args[0] if args else kwargs["e"]
    request = kwargs.get("kwargs") or {}
    if attempt.was_pinned(request.get("litellm_metadata") or request.get("metadata")):
        # A stream of ours broke after content. Only the operator's fallbacks may go on with it.
        kwargs["kwargs"] = request | {"_target_order": attempt.PAST_EVERY_ORDER}
    return await stock(core, *args, **kwargs)


async def _no_stream_retry(stock: Stock, core: Any, error: Exception, /, *args: Any, **kwargs: Any) -> Any:
    if attempt.is_alone():
        raise getattr(error, "original_exception", None) or error
    return await stock(core, error, *args, **kwargs)


def _no_cooldown(stock: Callable[..., bool], core: Any, /, *args: Any, **kwargs: Any) -> bool:
    """It would hide the account after a request's own fault, and it writes to Redis on the event loop."""
    call = args[0] if args else kwargs["kwargs"]
    return False if attempt.was_pinned(call.get("litellm_params")) else stock(core, *args, **kwargs)


def _update_settings(stock: Callable[..., None], core: Any, /, **settings: Any) -> None:
    with strategy.updating(core, settings) as translated:
        stock(core, **translated)


def _note_unset_key(stock: Callable[..., Any], core: Any, /, *args: Any, **kwargs: Any) -> Any:
    params = kwargs.get("_litellm_params") or (args[2] if len(args) > 2 else {})
    deployment = stock(core, *args, **kwargs)
    accounts.note_declared(deployment, params)
    return deployment


_WRAPPERS: dict[str, Callable[..., Any]] = {
    "update_settings": _update_settings,
    "get_settings": strategy.show_our_name,
    "_create_deployment": _note_unset_key,
    "_add_deployment": chatgpt.add_deployment,
    "_acount_pre_call_check_tokens": _no_size_check,
    "async_get_available_deployment": _pinned,
    "async_function_with_fallbacks_common_utils": _no_fallbacks,
    "_astream_retry_same_group": _no_stream_retry,
    "deployment_callback_on_failure": _no_cooldown,
}
