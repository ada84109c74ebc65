"""What the log says of the combos as the proxy starts."""

import logging
from collections.abc import Collection, Mapping, Sequence

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.config.names import nearest
from litellm_context_relay.proxy.routers import strategy

log = logging.getLogger(__name__)


def log_combos(combos: Mapping[str, Sequence[Route]], with_settings: Collection[str], *, awaits_models: bool) -> None:
    """`awaits_models`: the strategy is set for the whole Router, and its models are yet to be added to the database."""
    if awaits_models:
        log.info("context-relay: there are no models yet; each group that is added will be a combo")
        return
    for name, routes in combos.items():
        ordered = sorted((route.account for route in routes), key=lambda account: (account.order, account.position))
        log.info("context-relay: combo %s: %s", name, ", ".join(account.label for account in ordered))
    if not combos:
        log.warning("context-relay: no model group is a combo; set routing_strategy: %s", strategy.NAME)
    for name in set(with_settings) - combos.keys():
        hint = f"; did you mean {other}?" if (other := nearest(name, combos)) else ""
        log.warning("context-relay: there are settings for %s, which is not a combo%s", name, hint)
