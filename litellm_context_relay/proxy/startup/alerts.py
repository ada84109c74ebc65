"""Starts a worker's watcher, and gives its alerts to LiteLLM's own alerting."""

import logging
from collections.abc import Callable

from litellm.proxy import proxy_server
from litellm.types.integrations.slack_alerting import AlertType

from litellm_context_relay.admin.alerts import Alert
from litellm_context_relay.admin.lookup import Combos
from litellm_context_relay.admin.watcher import Watcher
from litellm_context_relay.events import metrics
from litellm_context_relay.relay.services import Services

log = logging.getLogger(__name__)


def start_watcher(services: Services, combos: Callable[[], Combos]) -> Watcher:
    """Call this once, in the running event loop, and close the watcher before the services."""
    metrics.watch(services.reporter)
    watcher = Watcher(services, combos, _send)
    watcher.start()
    return watcher


async def _send(alert: Alert) -> None:
    try:
        await proxy_server.proxy_logging_obj.alerting_handler(
            message=f"context-relay: {alert.message}", level=alert.level, alert_type=AlertType.outage_alerts
        )
    except Exception as error:  # LiteLLM raises a bare Exception where its alerting is set up by half
        log.error("context-relay: LiteLLM could not send that alert (%s); check its webhook URL", type(error).__name__)
