"""The object that a proxy config names. Loading it reads the settings and puts the relay in place."""

import functools
import gc
import logging
from typing import Any

import litellm
from litellm._logging import verbose_proxy_logger
from litellm.integrations.custom_logger import CustomLogger

from litellm_context_relay.config.names import find_section
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.internal_errors import reporting_errors
from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import entry
from litellm_context_relay.proxy.http import routes, spend_log, stored_responses
from litellm_context_relay.proxy.http.caller import caller_of_key
from litellm_context_relay.proxy.routers import accounts
from litellm_context_relay.proxy.startup import patch_rows, patches
from litellm_context_relay.proxy.startup.worker import Worker

log = logging.getLogger("litellm_context_relay")


class ContextRelay(CustomLogger):  # type: ignore[misc]
    """The callback. Its hooks cannot retry or reroute, so nearly all of the work is done by patches."""

    def __init__(self, worker: Worker) -> None:
        super().__init__()
        self._worker = worker

    async def async_post_call_failure_hook(self, request_data: Json, original_exception: Exception, **_: Any) -> None:
        with reporting_errors("noting a request that failed"):
            entry.note_early_error(self._worker.router(), request_data.get("model"))
            spend_log.note_failure(request_data)

    async def async_post_call_success_hook(self, data: Json, user_api_key_dict: Any, response: object) -> object:
        with reporting_errors("fetching a joined response"):
            if (response_id := stored_responses.asked_for(data)) and (caller := caller_of_key(user_api_key_dict, {})):
                return await stored_responses.as_given(self._worker.services(), caller, response_id, response)
        return response

    async def async_logging_hook(self, kwargs: Json, result: object, call_type: str) -> tuple[Json, object]:
        """Runs before any logger hears of a success, in the context of the request."""
        with reporting_errors("writing to the spend log"):
            spend_log.note_success(kwargs)
        return kwargs, result


@functools.cache
def load() -> ContextRelay:
    """Installs the plugin, once. Raises ConfigError for bad settings, or a LiteLLM that lacks what we rely on."""
    custom = [custom["provider"] for custom in litellm.custom_provider_map]
    providers = [getattr(provider, "value", provider) for provider in litellm.provider_list] + custom
    settings = read_settings(find_section(litellm.callback_settings), providers)
    worker = Worker(settings)
    patch_rows.install(patches.all_rows(worker))
    accounts.copy_catalogue()
    routes.add_routes(worker.services, worker.combos)
    _log_as_the_proxy_does()
    if settings.freeze_heap:
        # Our objects make full collections more frequent, and each would spend half a second on LiteLLM's imports.
        gc.freeze()
    return ContextRelay(worker)


def _log_as_the_proxy_does() -> None:
    """Logs through the proxy's handlers, so that `json_logs` holds, and shows moves even at its default level."""
    log.setLevel(min(verbose_proxy_logger.getEffectiveLevel(), logging.INFO))
    for handler in verbose_proxy_logger.handlers:
        log.addHandler(handler)
    log.propagate = not log.handlers
