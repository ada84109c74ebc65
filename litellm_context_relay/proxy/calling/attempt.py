"""The attempt under way: one call to one deployment, with LiteLLM's own choice, retries and fallbacks switched off.

It is kept in the running `Step`, where our patches on the Router and on the HTTP client find it.
"""

from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.calling.provider_reply import ProviderReply
from litellm_context_relay.wire.reader import peek
from litellm_context_relay.wire.values import mapping

Stock = Callable[..., Awaitable[Any]]
"""The function of LiteLLM's that a patch replaces."""

PAST_EVERY_ORDER = 10**9
"""As `_target_order`, it keeps LiteLLM from trying the group's other `order` levels after us."""
_PIN_MARK = "context_relay_attempt"
_PROVIDER_PREFIX = "llm_provider-"


class AttemptWatcher(Protocol):
    """Hears of each attempt that LiteLLM makes for a call that it routes itself."""

    model: str
    """The model group that the call is for."""

    async def admits(self, account: str) -> bool:
        """Asked once LiteLLM has picked. After a no the account is barred, and LiteLLM must pick again."""

    async def note(self, account: str, started: float, error: Exception | None) -> None: ...


@dataclass(slots=True)
class AttemptState:
    """What our patches must do during an attempt, and what they have seen of it."""

    deployment: Json | None
    """The deployment that the Router must pick. None once it has."""
    watcher: AttemptWatcher | None = None
    """Set where LiteLLM routes the request itself, with its own retries and fallbacks, and we only watch."""
    open: bool = True
    """False once the attempt is over. Tasks that were started during it still hold this object."""
    abandoned: bool = False
    """It failed before any content, and the request's one row in the spend log is for the attempt that answers."""
    headers: Mapping[str, str] | None = None
    """The headers of the provider's reply, where our patches saw them."""
    reply: ProviderReply | None = None
    """The provider's reply, if it had status 200 and came through an HTTP client that we patch."""
    on_reply: Callable[[], None] | None = None
    """Called when the headers of that reply have arrived."""


@contextmanager
def within(attempt: AttemptState | None) -> Iterator[None]:
    """Makes `attempt` the current one. With None, calls inside run as if no attempt were under way."""
    try:
        with state.in_step(attempt=attempt):
            yield
    finally:
        if attempt:
            attempt.open = False


def current() -> AttemptState | None:
    attempt = state.step().attempt
    return attempt if attempt and attempt.open else None


async def log_unless_abandoned(stock: Stock, /, *args: Any, **kwargs: Any) -> None:
    """LiteLLM can log a stream that we have closed as the request's success, and would then not bill the answer."""
    attempt = state.step().attempt
    if not (attempt and attempt.abandoned):
        await stock(*args, **kwargs)


def is_alone() -> bool:
    """Whether LiteLLM's own retries and fallbacks must stay off for the call under way."""
    attempt = current()
    return attempt is not None and attempt.watcher is None


async def is_admitted(account: str) -> bool:
    """Whether LiteLLM may call the account that it has picked."""
    attempt = current()
    return attempt is None or attempt.watcher is None or await attempt.watcher.admits(account)


def take_pin() -> Json | None:
    """The deployment that the Router must pick, marked for `was_pinned`. It is given out only once."""
    attempt = current()
    if attempt is None or attempt.deployment is None:
        return None
    deployment, attempt.deployment = attempt.deployment, None
    return {**deployment, "model_info": {**deployment["model_info"], _PIN_MARK: True}}


def was_pinned(params: Mapping[str, Any] | None) -> bool:
    """Whether a call was an attempt of ours. `params` is any mapping in which LiteLLM has put its `model_info`."""
    return bool(((params or {}).get("model_info") or {}).get(_PIN_MARK))


def logged_details(request: Json) -> Json:
    """What LiteLLM has noted of a request's latest call, for its loggers."""
    return getattr(request.get("litellm_logging_obj"), "model_call_details", None) or {}


def provider_headers(attempt: AttemptState, response: object) -> Mapping[str, str]:
    """The headers of the provider's reply. Where LiteLLM keeps them depends on the provider and the bridge."""
    found = attempt.headers or getattr(response, "_response_headers", None) or (attempt.reply and attempt.reply.headers)
    if found:
        return found
    # Those without the prefix may be LiteLLM's own count of the group's `rpm` and `tpm`.
    added = mapping(hidden_params(response).get("additional_headers"))
    return {name: value for name, value in added.items() if name.startswith(_PROVIDER_PREFIX)}


def hidden_params(response: object) -> Json:
    """What LiteLLM has noted on a response, such as its cost."""
    return mapping(peek(response, "_hidden_params") or getattr(response, "_hidden_params", None))


async def watch_post(stock: Stock, /, *args: Any, **kwargs: Any) -> Any:
    """Patches LiteLLM's HTTP client, to see the headers and the endings that its bridges drop."""
    response = await stock(*args, **kwargs)
    attempt = current()
    # Guardrails and loggers post from the same context, but only a model call streams or brings its logging object.
    if attempt and (kwargs.get("stream") or kwargs.get("logging_obj") is not None):
        attempt.headers = getattr(response, "headers", None)
        _watch(attempt, response)
    return response


async def watch_sdk_request(stock: Stock, client: Any, cast_to: Any, options: Any, /, **kwargs: Any) -> Any:
    """Patches the OpenAI SDK in the same way, and switches its retries off.

    Under many prefixes LiteLLM does not pass `max_retries` on, and the SDK would call a spent account three times.
    """
    attempt = current()
    if attempt is None or attempt.watcher:
        return await stock(client, cast_to, options, **kwargs)
    options.max_retries = 0
    result = await stock(client, cast_to, options, **kwargs)
    _watch(attempt, getattr(result, "http_response", None))
    return result


def _watch(attempt: AttemptState, response: object) -> None:
    if attempt.watcher is None and getattr(response, "status_code", None) == 200:
        attempt.reply = ProviderReply(response)
        attempt.reply.watch()
        if attempt.on_reply:
            attempt.on_reply()
