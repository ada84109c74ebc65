"""A call that has reached the Router, and what kind of call it is."""

import re
from abc import ABC, abstractmethod
from typing import Any

from litellm.litellm_core_utils.redact_messages import should_redact_message_logging

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.proxy.calling.attempt import AttemptWatcher
from litellm_context_relay.proxy.routers.base import Router
from litellm_context_relay.wire.apis import FORMATS, ApiFormat

_APIS: dict[str, Api] = {
    "acompletion": "chat",
    "aresponses": "responses",
    "acompact_responses": "responses",
    "anthropic_messages": "messages",
}
# Any account can serve these. Calls about a file, a batch or a stored response must reach the one that has it.
_STATELESS = re.compile(r"completion|embedding|image|speech|transcription|rerank|moderation|generate_content|ocr")
_TEXT_MODES = frozenset({"chat", "responses", "completion"})
_EMBEDDING_MODES = frozenset({"embedding"})
WEBSOCKET = "_aresponses_websocket"


def is_routed(name: str, kwargs: Json) -> bool:
    """Whether the relay chooses the account for a call of the LiteLLM function `name`."""
    return bool(name in _APIS or _STATELESS.search(name)) and not kwargs.get("specific_deployment")


class RouterCall(ABC):
    """A call that has reached the Router, before any deployment is picked."""

    router: Router
    kwargs: Json
    name: str
    """The name of the LiteLLM function that will serve it, such as `aresponses`."""
    metadata_field: str
    """Where the proxy's metadata is. On Responses and Messages, `metadata` is the client's own."""
    combo = ""
    """Set once its model is known to be one."""

    @property
    def api(self) -> Api | None:
        return _APIS.get(self.name)

    @property
    def format(self) -> ApiFormat:
        """Other calls, such as embeddings, have the errors of the chat API."""
        return FORMATS[self.api or "chat"]

    @property
    def modes(self) -> frozenset[str] | None:
        """The values of `model_info.mode` that can serve this call, or None for any."""
        return _TEXT_MODES if self.api else _EMBEDDING_MODES if "embedding" in self.name else None

    @property
    def metadata(self) -> Json:
        return self.kwargs.get(self.metadata_field) or {}

    @property
    def is_from_client(self) -> bool:
        """False for a call that a guardrail or a hook makes on the way."""
        return "url" in (self.kwargs.get("proxy_server_request") or ())

    @property
    def is_redacted(self) -> bool:
        """Whether the operator, the key or the request keeps its text out of the logs."""
        dynamic = getattr(self.kwargs.get("litellm_logging_obj"), "standard_callback_dynamic_params", None)
        logged = {"litellm_params": {"metadata": self.metadata}, "standard_callback_dynamic_params": dynamic}
        return bool(self.kwargs.get("no-log") or should_redact_message_logging(logged))

    @abstractmethod
    async def allowed(self) -> list[Json]:
        """The deployments that the operator's rules allow, whatever their order, cooldown, window or affinity.

        Empty, or one of LiteLLM's errors, where LiteLLM has to route or refuse the request itself.
        """

    @abstractmethod
    async def send(self, kwargs: Json) -> Any:
        """Hands the call to LiteLLM, which routes it as stock unless an `AttemptState` pins a deployment."""

    async def send_watched(self, watcher: AttemptWatcher) -> Any:
        """As `send`, and tells `watcher` of each attempt. The Rust core's patches find it in the `AttemptState`."""
        return await self.send(self.kwargs)

    @abstractmethod
    async def fall_back(self, error: Exception, lists: Json) -> Any:
        """Tries the groups on these fallback lists, but not the call's own group. Raises if none answers."""
