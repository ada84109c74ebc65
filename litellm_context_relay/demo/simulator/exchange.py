"""A request and its answer, in the terms that the three APIs share."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.demo.simulator.accounts import ToolCall

MEDIA = frozenset({"image", "image_url", "input_image", "input_audio", "input_file", "file", "document"})
TEXT_FIELDS = ("text", "content", "output", "refusal")


@dataclass
class Prompt:
    """What the model gets to read."""

    system: list[str] = field(default_factory=list)
    turns: list[str] = field(default_factory=list)
    tools: list[Json] = field(default_factory=list)
    media: int = 0
    output_limit: int | None = None
    thinks: bool = False
    compacts: bool = False
    history: list[Json] = field(default_factory=list)
    """Responses: the items so far, those of a stored chain included."""
    digest: str = ""
    """Messages: what new thinking is signed over."""

    @cached_property
    def text(self) -> str:
        return "\n".join(self.system + self.turns)

    def add(self, content: Any, *, system: bool = False) -> None:
        (self.system if system else self.turns).extend(self._texts(content))

    def _texts(self, content: Any) -> Iterator[str]:
        if isinstance(content, str):
            yield content
        elif isinstance(content, list):
            for part in content:
                yield from self._texts(part)
        elif isinstance(content, dict):
            if content.get("type") in MEDIA:
                self.media += 1
                return
            for name in TEXT_FIELDS:
                yield from self._texts(content.get(name))


@dataclass
class Answer:
    account: str
    text: str
    tool_calls: list[ToolCall] = field(default_factory=list)
    cut_off: bool = False
    input_tokens: int = 0
    output_tokens: int = 0

    def pieces(self) -> list[str]:
        """The text as a stream sends it."""
        middle = len(self.text) // 2
        return [piece for piece in (self.text[:middle], self.text[middle:]) if piece]


@dataclass
class Stream:
    """Events in three runs, so that a fault can fall before any content or after the first."""

    opening: list[Json]
    first: list[Json]
    rest: list[Json]


class Refusal(Exception):
    """An error reply. `body` is sent as it is; without one, the API's usual envelope is made."""

    def __init__(
        self,
        status: int,
        message: str,
        kind: str = "invalid_request_error",
        code: str | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        body: Any = None,
        **fields: Any,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.headers = dict(headers or {})
        self._body = body
        self._error = {"type": kind, "message": message, **fields}

    def body(self, api: Api) -> Any:
        if self._body is not None:
            return self._body
        if api == "messages":
            return {"type": "error", "error": self._error, "request_id": "req_simulated"}
        return {"error": {**self._error, "param": None, "code": self.code}}
