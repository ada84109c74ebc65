"""A neutral, read-only view of a request and a reply. Rewrites splice the original items, so nothing is translated."""

from dataclasses import dataclass, field
from typing import Literal

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.media import Attachment

Role = Literal["system", "user", "assistant", "tool"]
"""`tool` is any item that carries tool results, whatever the API calls it. Reasoning and calls are `assistant`."""


@dataclass(slots=True)
class ToolCall:
    """A model's call of a tool."""

    id: str
    name: str
    arguments: str
    """JSON text, or the raw input of a free-form tool."""


@dataclass(slots=True)
class ToolResult:
    """The client's answer to a tool call."""

    call_id: str
    text: str
    failed: bool = False


@dataclass(frozen=True, slots=True)
class Blob:
    """Encrypted reasoning, a signature or a stored object's id, which only the account that made it accepts."""

    kind: Literal["reasoning", "thinking", "compaction", "file"]
    """`thinking` is also bound to the text before it. `compaction` is the history. `file` cannot move."""
    digest: str
    maker: str | None = field(default=None, compare=False)
    """The account that LiteLLM named in its wrapper around the blob, if there is one."""


@dataclass(slots=True)
class Item:
    """One entry of `messages` or `input`. Read-only, but not frozen: frozen classes are slower to build."""

    raw: Json
    role: Role
    text: str = ""
    """What was typed or said, without tool arguments and results."""
    calls: tuple[ToolCall, ...] = ()
    results: tuple[ToolResult, ...] = ()
    extra: str = ""
    """Other text that the model reads: thinking, and unknown blocks as JSON."""
    blobs: tuple[Blob, ...] = ()
    marks_cache: bool = False
    attachments: tuple[Attachment, ...] = ()
    """Its pictures, sounds and files."""
    id_digest: str | None = None
    """Responses only: the digest of the id under which a provider may keep the item."""
    digest: str = field(default="", compare=False, repr=False)
    """Empty until `Conversation.digest` fills it in."""


@dataclass(slots=True)
class Reply:
    """What a reply has shown so far. A stream fills it in event by event."""

    started: bool = False
    """Content has arrived, so the request can no longer move unseen."""
    finished: bool = False
    """The terminal event of a whole answer has arrived."""
    error: Json | None = None
    """The error event of a 200 stream, or a failed response."""
    id: str | None = None
    input_tokens: int | None = None
    """Cached input is counted once."""
    output_tokens: int | None = None
    cached_tokens: int = 0
    """The part of the input that came from the provider's prompt cache."""
    cache_write_tokens: int = 0
    """The part that was put into it."""
    usage_is_summed: bool = False
    """The provider ran tools of its own, so `input_tokens` adds up several rounds and is not the history's size."""
    stop_reason: str | None = None
    """Why the answer ended, in the API's own word."""
    blobs: list[Blob] = field(default_factory=list)
    call_ids: list[str] = field(default_factory=list)
    called: set[str] = field(default_factory=set)
    """The names of the tools whose calls have begun."""
    output: list[Json] = field(default_factory=list)
    """Responses only: copies of the finished output items."""
    text: list[str] = field(default_factory=list)
    """The answer's visible text, in pieces."""
    other_text: list[str] = field(default_factory=list)
    """Its reasoning and its calls' arguments, in pieces, for a count of them where no usage is reported."""
    rate_limits: Json | None = None
    """The last `codex.rate_limits` event."""
    spoiled: frozenset[str] = frozenset()
    """In a reply that was joined from several rounds: the digests of blobs and ids that no account may get again."""
