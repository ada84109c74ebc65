"""What kind of call has reached the Router."""

import re
from dataclasses import dataclass

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.proxy.routers.seam import Entry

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
    return bool(name in _APIS or _STATELESS.search(name)) and not kwargs.get("specific_deployment")


@dataclass(frozen=True, slots=True)
class Call:
    entry: Entry
    combo: str

    @property
    def kwargs(self) -> Json:
        return self.entry.kwargs

    @property
    def name(self) -> str:
        return self.entry.name

    @property
    def api(self) -> Api | None:
        return _APIS.get(self.name)

    @property
    def modes(self) -> frozenset[str] | None:
        return _TEXT_MODES if self.api else _EMBEDDING_MODES if "embedding" in self.name else None

    @property
    def metadata(self) -> Json:
        return self.kwargs.get(self.entry.metadata_field) or {}

    @property
    def is_from_client(self) -> bool:
        """False for a call that a guardrail or a hook makes on the way."""
        return "url" in (self.kwargs.get("proxy_server_request") or ())
