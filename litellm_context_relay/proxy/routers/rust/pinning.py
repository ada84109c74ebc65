"""Holds the core to one attempt on one deployment, or in observe mode watches the attempts that it chooses."""

import time
from collections.abc import Callable
from typing import Any

from litellm.router_rust.core import _document

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy.calling import attempt
from litellm_context_relay.proxy.calling.attempt import Stock


class PickAgain(Exception):
    """The core has picked an account that was not admitted. It cannot pick twice, so its call starts anew."""


async def pick_pinned(stock: Stock, driver: Any, step: Json) -> Any:
    """Answers the core's pick with the deployment of our attempt, so that it runs no filters."""
    if deployment := attempt.take_pin():
        return _document(deployment)
    return await skip_fallbacks(stock, driver, step)


async def watch_attempt(stock: Stock, driver: Any, step: Json) -> Any:
    """Notes an attempt's headers, and takes its error to the relay before the core can act on it."""
    running = attempt.current()
    if running is None:
        return await stock(driver, step)
    if not await attempt.is_admitted(account := step.get("deployment_id") or ""):
        raise PickAgain
    started, earlier = time.time(), _logged_headers(driver)
    outcome = await stock(driver, step)
    if (headers := _logged_headers(driver)) is not earlier:
        running.headers = running.headers or headers
    error = None if outcome["ok"] else driver.last_error
    if running.watcher:
        await running.watcher.note(account, started, error)
    elif error:
        raise error  # the core never hears of it
    return outcome


def _logged_headers(driver: Any) -> Any:
    """The provider's headers as LiteLLM logged them. Native Messages calls bypass the HTTP client that we wrap."""
    return attempt.logged_details(driver._request).get("response_headers")


async def skip_fallbacks(stock: Stock, driver: Any, /, *args: Any) -> Any:
    """Returns to the relay the error that the core makes of a reply that a content filter blocked."""
    if attempt.is_alone() and driver.last_error:
        raise driver.last_error
    return await stock(driver, *args)


async def skip_stream_retry(stock: Stock, stream: Any, error: Exception) -> Any:
    if attempt.is_alone():
        raise error
    return await stock(stream, error)


async def skip_stream_fallbacks(stock: Stock, stream: Any, error: Exception, /, *args: Any) -> Any:
    if attempt.is_alone():
        raise error
    if attempt.was_pinned(stream.kwargs):
        # A stream of ours broke after content. Only the operator's fallbacks may go on with it.
        stream.order = attempt.PAST_EVERY_ORDER
    return await stock(stream, error, *args)


def skip_resend(stock: Callable[..., bool], /, *args: Any) -> bool:
    """Stops LiteLLM from resending without refused reasoning. The relay must learn of it, or each turn pays twice."""
    return not attempt.is_alone() and stock(*args)


def skip_cooldown(stock: Callable[..., Json], core: Any, error: object, logged: Json, /, *args: Any) -> Json:
    """Keeps LiteLLM's cooldown off our accounts when a stream fails, by saying that the cause lay elsewhere."""
    exits = stock(core, error, logged, *args)
    return {**exits, "outside_deployment": True} if attempt.was_pinned(logged.get("litellm_params")) else exits
