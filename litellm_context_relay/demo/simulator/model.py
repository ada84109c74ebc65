"""What the simulated model reads and writes, in terms that the three APIs share."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator.settings import CallFault, ScriptedCall

IMAGES = frozenset({"image", "image_url", "input_image"})
FILES = frozenset({"input_audio", "input_file", "file", "document"})
TEXT_FIELDS = ("text", "content", "output", "refusal")


@dataclass
class ModelInput:
    """A request, reduced to what the model reads."""

    system: list[str] = field(default_factory=list)
    turns: list[str] = field(default_factory=list)
    tools: list[Json] = field(default_factory=list)
    may_call_tools: bool = True
    images: int = 0
    files: int = 0
    output_limit: int | None = None
    thinks: bool = False
    compacts: bool = False
    history: list[Json] = field(default_factory=list)
    """Responses: the items so far, those of a stored chain included."""
    digest: str = ""
    """Messages: what new thinking is signed over."""

    @property
    def tool_names(self) -> list[str]:
        tools = [inner for tool in self.tools for inner in tool.get("tools") or [tool]]  # a namespace holds several
        return [tool.get("function", tool).get("name") or tool.get("type") for tool in tools]

    @cached_property
    def text(self) -> str:
        return "\n".join(self.system + self.turns)

    def add(self, content: Any, *, system: bool = False) -> None:
        """Adds the text of a string, a content block or a list of them."""
        (self.system if system else self.turns).extend(self._texts(content))

    def _texts(self, content: Any) -> Iterator[str]:
        if isinstance(content, str):
            yield content
        elif isinstance(content, list):
            for part in content:
                yield from self._texts(part)
        elif isinstance(content, dict):
            if content.get("type") in IMAGES | FILES:
                self.images += content["type"] in IMAGES
                self.files += content["type"] in FILES
                return
            for name in TEXT_FIELDS:
                yield from self._texts(content.get(name))


@dataclass
class ModelOutput:
    """What the model says, before it is written in the shape of an API."""

    account: str
    text: str
    tool_calls: list[ScriptedCall] = field(default_factory=list)
    cut_off: bool = False
    web_search: str = ""
    finish_reason: str | None = None
    """In place of the usual one."""
    fault: CallFault | None = None
    input_tokens: int = 0
    output_tokens: int = 0
    cached_tokens: int = 0

    def pieces(self) -> list[str]:
        """The text as a stream sends it."""
        middle = len(self.text) // 2
        return [piece for piece in (self.text[:middle], self.text[middle:]) if piece]


@dataclass
class StreamEvents:
    """The events of a streamed reply, in three parts, so that a fault can come before or after the first content."""

    opening: list[Json]
    first: list[Json]
    rest: list[Json]
