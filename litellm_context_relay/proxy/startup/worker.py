"""The plugin's state in one proxy process: its settings, its services, and the combos of the running Router."""

import logging
import os
from collections.abc import Awaitable, Callable
from typing import Any

from litellm.proxy import proxy_server
from litellm.types.integrations.slack_alerting import AlertType
from starlette.types import ASGIApp

from litellm_context_relay.accounts.account import Route, group_of
from litellm_context_relay.admin.alerts import Alert
from litellm_context_relay.admin.watcher import Watcher
from litellm_context_relay.config.settings import Settings
from litellm_context_relay.core.internal_errors import reporting_errors
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.events import metrics
from litellm_context_relay.proxy import entry
from litellm_context_relay.proxy.calling import budgets
from litellm_context_relay.proxy.http import exchange
from litellm_context_relay.proxy.routers import accounts, installed_router, strategy
from litellm_context_relay.proxy.routers.base import Router
from litellm_context_relay.proxy.startup import combo_log
from litellm_context_relay.proxy.startup.redis_settings import proxy_redis
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.connect import connect
from litellm_context_relay.store.sealing import use_secret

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
            use_secret(os.environ.get("LITELLM_SALT_KEY") or proxy_server.master_key)
            self._services = Services(self._settings, redis, load_tokens())
            self._services.over_budget_until = lambda account: budgets.spent_until(self.router(), account)
            metrics.watch(self._services.reporter)
            self._services.background.start("watcher", Watcher(self._services, self.combos, _send_alert).run)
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
        with reporting_errors("listing the combos"):
            router = self.router()
            awaits_models = router is not None and not router.deployments and strategy.is_set_for(router)
            combo_log.log_combos(self.combos(), self._settings.combos, awaits_models=awaits_models)
        return result

    async def count_tokens(self, stock: Callable[..., Awaitable[Any]], /, *args: Any, **kwargs: Any) -> Any:
        """Keeps a token count, for which LiteLLM picks an account itself, off barred accounts."""
        with reporting_errors("choosing an account for a token count"):
            router, model = self.router(), (args[0] if args else kwargs["request"]).model
            if router and (combo := strategy.relayed_combo(router, model)):
                await entry.bar_accounts(self.services, router, model, combo)
        return await stock(*args, **kwargs)

    def wrap_app(self, routes: ASGIApp) -> ASGIApp:
        """The proxy's routes with our middleware round them, inside its own, so that CORS and gzip still apply."""
        return exchange.wrap_app(routes, self._refuses_websocket)

    async def shut_down(self, stock: Callable[..., Awaitable[None]], /, *args: Any, **kwargs: Any) -> None:
        """Closes our services with the proxy, which runs no shutdown handlers of the app."""
        with reporting_errors("shutting down"):  # the proxy has its own spend logs to flush
            if self._services:
                await self._services.close()
        await stock(*args, **kwargs)

    def _refuses_websocket(self, model: str | None) -> bool:
        with reporting_errors("looking at a WebSocket"):
            router = self.router()
            return router is not None and entry.refuses_websocket(router, self.services(), model)
        return False


def _combos_of(router: Router) -> dict[str, list[Route]]:
    return {name: accounts.routes_of(router, name, name) for name in strategy.combo_names(router)}


async def _send_alert(alert: Alert) -> None:
    """Gives an alert to LiteLLM's own alerting."""
    try:
        await proxy_server.proxy_logging_obj.alerting_handler(
            message=f"context-relay: {alert.message}", level=alert.level, alert_type=AlertType.outage_alerts
        )
    except Exception as error:  # LiteLLM raises a bare Exception where its alerting is set up by half
        log.error("context-relay: LiteLLM could not send that alert (%s); check its webhook URL", type(error).__name__)
