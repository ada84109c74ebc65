"""What kind of call has reached the Router, read from its keyword arguments."""

import re
from dataclasses import dataclass
from typing import Any

from litellm_context_relay.records import Api, Json

_APIS: dict[str, Api] = {
    "_acompletion": "chat",
    "aresponses": "responses",
    "acompact_responses": "responses",
    "anthropic_messages": "messages",
}
# Any account can serve these. Calls about a file, a batch or a stored response must reach the one that has it.
_STATELESS = re.compile(r"completion|embedding|image|speech|transcription|rerank|moderation|generate_content|ocr")
_TEXT_MODES = frozenset({"chat", "responses", "completion"})
_EMBEDDING_MODES = frozenset({"embedding"})
WEBSOCKET = "_aresponses_websocket"


@dataclass(frozen=True, slots=True)
class Call:
    router: Any
    combo: str
    kwargs: Json

    @property
    def generic_name(self) -> str | None:
        return getattr(self.kwargs.get("original_generic_function"), "__name__", None)

    @property
    def name(self) -> str:
        return self.generic_name or getattr(self.kwargs.get("original_function"), "__name__", "")

    @property
    def api(self) -> Api | None:
        return _APIS.get(self.name)

    @property
    def is_routed(self) -> bool:
        return bool(self.api or _STATELESS.search(self.name)) and not self.kwargs.get("specific_deployment")

    @property
    def modes(self) -> frozenset[str] | None:
        return _TEXT_MODES if self.api else _EMBEDDING_MODES if "embedding" in self.name else None

    @property
    def metadata_field(self) -> str:
        """On Responses and Messages, `metadata` is the client's own."""
        return "litellm_metadata" if self.generic_name else "metadata"

    @property
    def metadata(self) -> Json:
        return self.kwargs.get(self.metadata_field) or {}

    @property
    def is_from_client(self) -> bool:
        """False for a call that a guardrail or a hook makes on the way."""
        return "url" in (self.kwargs.get("proxy_server_request") or ())
