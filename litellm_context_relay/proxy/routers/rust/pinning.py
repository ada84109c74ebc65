"""Holds the core to one attempt on one deployment, or in observe mode watches the attempts that it chooses."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from litellm.llms.anthropic.messages.adapters import handler as bridge_handler
from litellm.llms.custom_httpx import llm_http_handler
from litellm.router_rust.core import RustCore, _document, _Driver
from litellm.router_rust.invoke.streaming import StreamAttempt

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import attempt
from litellm_context_relay.proxy.attempt import Stock
from litellm_context_relay.proxy.internals import wrap
from litellm_context_relay.proxy.routers.seam import Watcher

_watcher: ContextVar[Watcher | None] = ContextVar("context_relay_watcher", default=None)


def install() -> None:
    wrap(_Driver, "pre_route", _pinned)
    wrap(_Driver, "attempt", _attempt)
    wrap(_Driver, "allow_fallback", _no_fallbacks)
    wrap(StreamAttempt, "retry", _no_stream_retry)
    wrap(StreamAttempt, "fallback", _no_stream_fallbacks)
    wrap(RustCore, "failure_exits", _no_cooldown)
    for sender in (llm_http_handler, bridge_handler):
        wrap(sender, "rejects_encrypted_reasoning", _no_resend)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


async def _pinned(stock: Stock, driver: Any, step: Json) -> Any:
    """The core takes a deployment in answer to this step as the pick, and runs no filters."""
    if deployment := attempt.take_pin():
        return _document(deployment)
    return await _no_fallbacks(stock, driver, step)


async def _attempt(stock: Stock, driver: Any, step: Json) -> Any:
    running = attempt.current()
    if running is None:
        return await stock(driver, step)
    started, earlier = time.time(), _logged_headers(driver)
    outcome = await stock(driver, step)
    if (headers := _logged_headers(driver)) is not earlier:
        running.headers = running.headers or headers
    error = None if outcome["ok"] else driver.last_error
    if error and running.alone:
        raise error  # the core never hears of it
    if watcher := _watcher.get():
        await watcher(step.get("deployment_id"), started, error)
    return outcome


def _logged_headers(driver: Any) -> Any:
    """Native Messages calls are sent from Rust, past the HTTP client that we tap."""
    details = getattr(driver._request.get("litellm_logging_obj"), "model_call_details", None)
    return details.get("response_headers") if details else None


async def _no_fallbacks(stock: Stock, driver: Any, /, *args: Any) -> Any:
    """An attempt gets this far when the core turns a reply that a content filter blocked into an error."""
    if attempt.is_alone() and driver.last_error:
        raise driver.last_error
    return await stock(driver, *args)


async def _no_stream_retry(stock: Stock, stream: Any, error: Exception) -> Any:
    if attempt.is_alone():
        raise error
    return await stock(stream, error)


async def _no_stream_fallbacks(stock: Stock, stream: Any, error: Exception, /, *args: Any) -> Any:
    if attempt.is_alone():
        raise error
    if attempt.was_pinned(stream.kwargs):
        # A stream of ours broke after content. Only the operator's fallbacks may go on with it.
        stream.order = attempt.PAST_EVERY_ORDER
    return await stock(stream, error, *args)


def _no_resend(stock: Callable[..., bool], /, *args: Any) -> bool:
    """LiteLLM would send again without the refused reasoning. The relay must hear of it, or every turn pays twice."""
    return not attempt.is_alone() and stock(*args)


def _no_cooldown(stock: Callable[..., Json], core: Any, error: object, logged: Json, /, *args: Any) -> Json:
    """A stream reports its own failure. One that is outside the deployment cools nothing."""
    exits = stock(core, error, logged, *args)
    return {**exits, "outside_deployment": True} if attempt.was_pinned(logged.get("litellm_params")) else exits
