"""The plugin's state in one proxy process: its settings, its services, and the combos of the running Router."""

import logging
import os
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from litellm.proxy import proxy_server
from starlette.types import ASGIApp

from litellm_context_relay.accounts.account import Route, group_of
from litellm_context_relay.admin.watcher import Watcher
from litellm_context_relay.config import Settings
from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.proxy import entry, scope
from litellm_context_relay.proxy.calling import budgets
from litellm_context_relay.proxy.http import exchange
from litellm_context_relay.proxy.routers import accounts, barred, installed_router, strategy
from litellm_context_relay.proxy.routers.base import Router, RouterCall
from litellm_context_relay.proxy.startup import alerts, combo_log
from litellm_context_relay.proxy.startup.redis_settings import proxy_redis
from litellm_context_relay.relay.barred import barred_accounts
from litellm_context_relay.relay.ports import Sender
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.connect import connect
from litellm_context_relay.store.sealing import use_secret

log = logging.getLogger(__name__)


class Worker:
    """One process of the proxy. Its Router is built after callbacks are loaded, so the services are made later."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._router_view = settings, installed_router()
        self._services: Services | None = None
        self._watcher: Watcher | None = None
        self._announced = False

    def router(self) -> Router | None:
        return None if proxy_server.llm_router is None else self._router_view(proxy_server.llm_router)

    def services(self, router: Router | None = None) -> Services:
        """`router` is one that the proxy has built, and not yet taken as its own."""
        if self._services is None:
            url = self._settings.redis_url
            redis = connect(url, None if url else proxy_redis(router or self.router()))
            use_secret(os.environ.get("LITELLM_SALT_KEY") or proxy_server.master_key)
            self._services = Services(self._settings, redis, load_tokens())
            self._services.over_budget_until = lambda account: budgets.spent_until(self.router(), account)
            self._watcher = alerts.start_watcher(self._services, self.combos)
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
            if strategy.combo_of(router, group_of(deployment)) and not deployment["model_info"].get("db_model"):
                accounts.account_of(deployment)
        log.info("context-relay: the store is %s", self.services(router).redis.describe())
        if not os.environ.get("DATABASE_URL"):
            combo_log.log_combos(_combos_of(router), self._settings.combos, awaits_models=False)

    async def load_database(self, stock: Callable[..., Awaitable[Any]], /, *args: Any, **kwargs: Any) -> Any:
        """Logs the combos of a proxy that has a database, once the models and settings in it have been loaded."""
        result = await stock(*args, **kwargs)
        try:
            router = self.router()
            awaits_models = router is not None and not router.deployments and strategy.is_set_for(router)
            combo_log.log_combos(self.combos(), self._settings.combos, awaits_models=awaits_models)
        except Exception as error:
            report_internal_error("listing the combos", error)
        return result

    async def count_tokens(self, stock: Callable[..., Awaitable[Any]], /, *args: Any, **kwargs: Any) -> Any:
        """Keeps a token count, for which LiteLLM picks an account itself, off barred accounts."""
        combo = None
        try:
            router, model = self.router(), (args[0] if args else kwargs["request"]).model
            if router and (combo := strategy.relayed_combo(router, model)):
                routes = [accounts.route_of(router, deployment) for deployment in _members(router, model, combo)]
                # LiteLLM does not say who asks, so no reserve is open to a count.
                barred.bar(await barred_accounts(self.services(), combo, routes, Sender()))
        except Exception as error:
            report_internal_error("choosing an account for a token count", error, combo)
        return await stock(*args, **kwargs)

    async def handle(self, call: RouterCall) -> Any:
        """Serves a call that has reached the Router."""
        return await entry.handle(self.services, call)

    def wrap_app(self, routes: ASGIApp) -> ASGIApp:
        """The proxy's routes with our middleware round them, inside its own, so that CORS and gzip still apply."""
        return scope.wrap_app(exchange.wrap_app(routes, self._refuses_websocket))

    async def shut_down(self, stock: Callable[..., Awaitable[None]], /, *args: Any, **kwargs: Any) -> None:
        """Closes our services with the proxy, which runs no shutdown handlers of the app."""
        try:
            if self._watcher:
                await self._watcher.close()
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


def _combos_of(router: Router) -> dict[str, list[Route]]:
    return {
        name: [accounts.route_of(router, deployment) for deployment in _members(router, name, name)]
        for name in strategy.combo_names(router)
    }


def _members(router: Router, model: str, combo: str) -> Sequence[Json]:
    """The deployments of a combo, every team's included, as a request for `model` would reach them."""
    deployments = router.deployments
    if combo in router.team_groups:
        return [deployment for deployment in deployments if group_of(deployment) == combo]
    positions = router.groups.get(combo, ()) if model == combo else ()
    return [deployments[at] for at in positions] or router.members(model)
