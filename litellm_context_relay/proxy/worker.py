"""The plugin's state in one proxy process: its settings, its services, and the combos of the running Router."""

import logging
from collections.abc import Awaitable, Callable
from typing import Any

from litellm.proxy import proxy_server
from starlette.types import ASGIApp

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.config import Settings, nearest
from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.events import metrics
from litellm_context_relay.proxy import accounts, entry, exchange, strategy
from litellm_context_relay.proxy.redis_settings import proxy_redis
from litellm_context_relay.proxy.routers import installed_router
from litellm_context_relay.proxy.routers.base import Router, RouterCall
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.connect import connect

log = logging.getLogger(__name__)


class Worker:
    """One process of the proxy. Its Router is built after callbacks are loaded, so the services are made later."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._router_view = settings, installed_router()
        self._services: Services | None = None
        self._announced = False

    def router(self) -> Router | None:
        return None if proxy_server.llm_router is None else self._router_view(proxy_server.llm_router)

    def services(self, router: Router | None = None) -> Services:
        """`router` is one that the proxy has built, and not yet taken as its own."""
        if self._services is None:
            url = self._settings.redis_url
            redis = connect(url, None if url else proxy_redis(router or self.router()))
            self._services = Services(self._settings, redis, load_tokens())
            metrics.watch(self._services.reporter)
        return self._services

    def combos(self) -> dict[str, list[Route]]:
        """Each combo's accounts, by its name."""
        router = self.router()
        return {} if router is None else _combos_of(router)

    def router_built(self, router: Router) -> None:
        """Checks and logs the proxy's first Router. A mistake in the config is raised here, and so stops the start."""
        if self._announced or proxy_server.llm_router is not None:
            return
        self._announced = True
        for deployment in router.deployments:
            if strategy.combo_of(router, deployment["model_name"]):
                accounts.account_of(deployment)
        log.info("context-relay: the store is %s", self.services(router).redis.describe())
        self._log_combos(_combos_of(router))

    async def handle(self, call: RouterCall) -> Any:
        """Serves a call that has reached the Router."""
        return await entry.handle(self.services, call)

    def wrap_app(self, stack: ASGIApp | None) -> ASGIApp:
        """The proxy's middleware with ours round it. The app has started, so `add_middleware` would refuse."""
        return exchange.wrap_app(stack or proxy_server.app.build_middleware_stack(), self._refuses_websocket)

    async def shut_down(self, stock: Callable[..., Awaitable[None]], /, *args: Any, **kwargs: Any) -> None:
        """Closes our services with the proxy, which runs no shutdown handlers of the app."""
        try:
            if self._services:
                await self._services.close()
        except Exception as error:  # the proxy has its own spend logs to flush
            report_internal_error("shutting down", error)
        await stock(*args, **kwargs)

    def _refuses_websocket(self, model: str | None) -> bool:
        try:
            router = self.router()
            return router is not None and entry.refuses_websocket(router, self.services(), model)
        except Exception as error:
            report_internal_error("looking at a WebSocket", error)
            return False

    def _log_combos(self, combos: dict[str, list[Route]]) -> None:
        for name, routes in combos.items():
            ordered = sorted((route.account for route in routes), key=lambda account: (account.order, account.position))
            log.info("context-relay: combo %s: %s", name, ", ".join(account.id for account in ordered))
        if not combos:
            log.warning("context-relay: no model group is a combo; set routing_strategy: %s", strategy.NAME)
        for name in self._settings.combos.keys() - combos.keys():
            hint = f"; did you mean {other}?" if (other := nearest(name, combos)) else ""
            log.warning("context-relay: there are settings for %s, which is not a combo%s", name, hint)


def _combos_of(router: Router) -> dict[str, list[Route]]:
    combos = {}
    for name in strategy.combo_names(router):
        deployments = [router.deployments[at] for at in router.groups.get(name, ())] or router.members(name)
        combos[name] = [accounts.route_of(router, deployment) for deployment in deployments]
    return combos
