"""The object that a proxy config names. Loading it reads the settings and puts the relay in place."""

import functools
import gc
import logging
from collections.abc import Awaitable, Callable
from typing import Any

import litellm
from litellm._logging import verbose_proxy_logger
from litellm.integrations.custom_logger import CustomLogger
from litellm.proxy import proxy_server

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.config import Settings, find_section, nearest, read_settings
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.events import metrics
from litellm_context_relay.proxy import accounts, attempt, chatgpt, entry, exchange, listing, routes, strategy
from litellm_context_relay.proxy.internals import wrap
from litellm_context_relay.proxy.redis_settings import proxy_redis
from litellm_context_relay.proxy.routers.seam import Hooks, Router
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.connect import connect

log = logging.getLogger("litellm_context_relay")


class ContextRelay(CustomLogger):  # type: ignore[misc]
    """Hooks cannot retry or reroute, so nearly all of the work is done by wrappers round the Router."""

    def __init__(self, router: Callable[[], Router | None]) -> None:
        super().__init__()
        self._router = router

    async def async_post_call_failure_hook(self, request_data: Json, original_exception: Exception, **_: Any) -> None:
        entry.note_early_error(self._router(), request_data.get("model"))


class _Worker:
    """The Router is built after callbacks are loaded, so what depends on it is made later."""

    def __init__(self, settings: Settings, adapter: type[Router]) -> None:
        self._settings, self._adapter = settings, adapter
        self._services: Services | None = None
        self._announced = False

    def router(self) -> Router | None:
        return None if proxy_server.llm_router is None else self._adapter(proxy_server.llm_router)

    def services(self, router: Router | None = None) -> Services:
        if self._services is None:
            url = self._settings.redis_url
            redis = connect(url, None if url else proxy_redis(router or self.router()))
            self._services = Services(self._settings, redis, load_tokens())
            metrics.watch(self._services.reporter)
        return self._services

    def router_built(self, router: Router) -> None:
        """A mistake in the config surfaces here, and so stops the start."""
        if self._announced or proxy_server.llm_router is not None:
            return
        self._announced = True
        for deployment in router.deployments:
            if strategy.combo_of(router, deployment["model_name"]):
                accounts.account_of(deployment)
        found = _combos(router)
        log.info("context-relay: the store is %s", self.services(router).redis.describe())
        for name, members in found.items():
            ordered = sorted(
                (route.account for route in members), key=lambda account: (account.order, account.position)
            )
            log.info("context-relay: combo %s: %s", name, ", ".join(account.id for account in ordered))
        if not found:
            log.warning("context-relay: no model group is a combo; set routing_strategy: %s", strategy.NAME)
        for name in self._settings.combos.keys() - found.keys():
            hint = f"; did you mean {other}?" if (other := nearest(name, found)) else ""
            log.warning("context-relay: there are settings for %s, which is not a combo%s", name, hint)

    def refuses_websocket(self, model: str | None) -> bool:
        router = self.router()
        return router is not None and entry.refuses_websocket(router, self.services(), model)

    async def shut_down(self, stock: Callable[..., Awaitable[None]], /, *args: Any, **kwargs: Any) -> None:
        if self._services:
            await self._services.close()
        await stock(*args, **kwargs)


@functools.cache
def load(adapter: type[Router]) -> ContextRelay:
    custom = [entry["provider"] for entry in litellm.custom_provider_map]
    providers = [getattr(provider, "value", provider) for provider in litellm.provider_list] + custom
    worker = _Worker(read_settings(find_section(litellm.callback_settings), providers), adapter)
    _log_as_the_proxy_does()
    for part in (accounts, chatgpt, listing, attempt, strategy):
        part.install()
    adapter.install(Hooks(worker.router_built, functools.partial(entry.enter, worker.services)))
    routes.add_routes(worker.services, lambda: _combos(worker.router()))
    wrap(proxy_server, "proxy_shutdown_event", worker.shut_down)
    # The app has started, so it takes no more middleware.
    app = proxy_server.app
    app.middleware_stack = exchange.wrap_app(
        app.middleware_stack or app.build_middleware_stack(), worker.refuses_websocket
    )
    # Our objects make full collections more frequent, and each would spend half a second on LiteLLM's imports.
    gc.freeze()
    return ContextRelay(worker.router)


def _combos(router: Router | None) -> dict[str, list[Route]]:
    if router is None:
        return {}
    combos = {}
    for name in strategy.combo_names(router):
        deployments = [router.deployments[at] for at in router.groups.get(name, ())] or router.members(name)
        combos[name] = [accounts.route_of(router, deployment) for deployment in deployments]
    return combos


def _log_as_the_proxy_does() -> None:
    """Through its handlers, so that `json_logs` holds. Moves are worth a line even where it shows only warnings."""
    log.setLevel(min(verbose_proxy_logger.getEffectiveLevel(), logging.INFO))
    for handler in verbose_proxy_logger.handlers:
        log.addHandler(handler)
    log.propagate = not log.handlers
