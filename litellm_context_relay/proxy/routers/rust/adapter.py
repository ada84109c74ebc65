"""The adapter for the Router with a Rust core, and the wrappers that build it and take its calls."""

import dataclasses
import functools
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any

from litellm.router_rust.invoke.endpoints import plan_for
from litellm.router_rust.steps.selection import SELECTOR_ATTRIBUTES

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.calling import attempt
from litellm_context_relay.proxy.calling.attempt import Stock
from litellm_context_relay.proxy.routers import accounts, strategy
from litellm_context_relay.proxy.routers.base import Router, from_core
from litellm_context_relay.proxy.routers.calls import RouterCall
from litellm_context_relay.proxy.routers.rust.filters import allowed
from litellm_context_relay.proxy.routers.rust.pinning import PickAgain


class RustRouter(Router):
    public = from_core(lambda core: core._port.public)
    cache = from_core(lambda core: core.health().store)
    deployments = from_core(lambda core: core.registry().all())
    positions = from_core(lambda core: core._hosted.model_id_to_deployment_index_map)
    groups = from_core(lambda core: core.registry().index("model_name"))
    routing_groups = from_core(lambda core: core.registry().routing_groups())
    team_groups = from_core(lambda core: core._hosted._core_team_public_model_names)

    def members(self, name: str) -> Sequence[Json]:
        return self.core.registry().deployments(name) or ()

    def alias_target(self, name: str) -> str | None:
        return self.core.registry().resolve(name, kind="alias") or None

    def wildcard_matches(self, name: str) -> Sequence[Json]:
        return self.core.registry().patterns().route(name) or ()

    def takes_override(self, strategy: object) -> bool:
        return strategy in ("simple-shuffle", *SELECTOR_ATTRIBUTES)

    def setting(self, name: str) -> Any:
        # The public snapshot leaves this one out.
        return getattr(self.core._port.shaping if name == "stream_timeout" else self.core.settings(), name)

    async def allowed_for_chat(self, kwargs: Json) -> list[Json]:
        return await allowed(self.core, plan_for("acompletion"), kwargs)


class _RustCall(RouterCall):
    def __init__(self, drive: Stock, core: Any, plan: Any, kwargs: Json) -> None:
        """`drive` is the core's own `_drive`, short of its request. `plan` describes the endpoint."""
        self._drive, self._plan, self.router, self.kwargs = drive, plan, RustRouter(core), kwargs
        self.name, self.metadata_field = plan.handler, plan.prepare_field or "metadata"

    async def allowed(self) -> list[Json]:
        core = self.router.core
        # The filters read the model group from the metadata, and all attempts must share one trace id.
        self.kwargs.update(core._endpoints.prepare(self._plan, self.kwargs, self.kwargs["model"]))
        return await allowed(core, self._plan, self.kwargs)

    async def send(self, kwargs: Json) -> Any:
        while True:
            with suppress(PickAgain):
                return await self._drive(kwargs)

    async def fall_back(self, error: Exception, lists: Json) -> Any:
        """Enters the fallbacks as a broken stream would, since that is the core's one way to start from an error."""
        request: Json = self.kwargs | {name: [] for name, entries in lists.items() if not entries}
        origin = {
            "group": request["model"],
            "order": attempt.PAST_EVERY_ORDER,
            "depth": request.get("fallback_depth") or 0,
            "level": 0,
            "attempted_retries": 0,
        }
        return await self.router.core.recover_stream("fallback", self._plan.endpoint, request, origin, error)


def build(built: Callable[[Router], None], stock: Callable[..., Any], config: Any, host: Any) -> Any:
    """Builds a Router whose settings may name our strategy, and tells `built` of it."""
    settings, choice = strategy.translate(config.arguments)
    core = stock(dataclasses.replace(config, arguments=MappingProxyType(settings)), host)
    strategy.remember(core, choice)
    built(RustRouter(core))
    return core


async def intercept(
    handle: Callable[[RouterCall], Awaitable[Any]],
    stock: Stock,
    core: Any,
    plan: Any,
    request: Json,
    overrides: Any = None,
    **options: Any,
) -> Any:
    """Gives `handle` every call to the Router, before a deployment is picked. Fallbacks come through `hops`."""
    drive = functools.partial(stock, core, plan, overrides=overrides, **options)
    return await handle(_RustCall(drive, core, plan, dict(request)))


def apply_settings(stock: Callable[..., Any], core: Any, changes: Any) -> Any:
    with strategy.updating(core, changes.assign) as assign, strategy.updating(core, changes.settings) as settings:
        return stock(core, dataclasses.replace(changes, assign=assign, settings=settings))


def note_deployment(stock: Callable[..., Any], registry: Any, entry: Any, /, **kwargs: Any) -> Any:
    """Shows us a deployment's parameters as they were declared."""
    deployment = stock(registry, entry, **kwargs)
    accounts.note_declared(deployment, entry.litellm_params)
    return deployment
