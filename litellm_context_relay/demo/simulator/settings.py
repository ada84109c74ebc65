"""What the control routes take: how an account behaves, and the replies that its model is to give."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from litellm_context_relay.core.records import Json

QuotaDialect = Literal["codex", "subscription", "anthropic", "openai", "daily", "silent"]
CallFault = Literal[
    "hang", "empty", "early", "quit_early", "silent", "pings", "cut", "late", "quit", "stall", "no_answer"
]
"""How a call goes wrong. A wait lasts until the account's `fault` is changed.

    before the headers        `hang` waits
    before any event          `empty` closes the stream
    after the opening events  `early` sends an error event, `quit_early` closes, `silent` and `pings` wait
    after the first content   `late` sends an error event, `quit` closes, `cut` drops the connection, `stall` waits

Without a stream, a wait is a wait, and the others are a 500. `no_answer` is a well-formed reply with nothing in it.
"""
SummaryFault = Literal["hang", "throttle", "rubbish", "cut_off"]


class StrictModel(BaseModel):
    """Input to a control route. An unknown field is an error, so that a typo in a test is noticed."""

    model_config = ConfigDict(extra="forbid")


class CannedReply(StrictModel):
    """An HTTP reply that is sent exactly as given."""

    status: int = Field(ge=200, le=599)
    body: Any = None
    headers: dict[str, str] = {}


class ScriptedCall(StrictModel):
    """A call that the model is to make of one of the client's tools."""

    name: str
    arguments: Json | str = {}
    """A string is the input of a free-form tool, such as Codex's `apply_patch`."""
    id: str | None = None
    namespace: str | None = None

    @property
    def as_object(self) -> Json:
        """The arguments on an API that has no free-form tools, where LiteLLM offers one as a function of `content`."""
        return {"content": self.arguments} if isinstance(self.arguments, str) else self.arguments


class ScriptedReply(StrictModel):
    """A reply that the model is to give. A request takes the first one in the queue that it matches."""

    text: str = ""
    tool_calls: list[ScriptedCall] = []
    when: str = ""
    """Matches only a request that holds this text."""
    unless: str = ""
    """Matches no request that holds this text."""
    offers: str = ""
    """Matches only a request that lets the model call the tool of this name."""
    needs_tools: bool = False
    """Matches only a request that offers tools, which a client's title call does not."""
    times: int = Field(default=1, gt=0)
    """How many requests get this reply."""
    web_search: str = ""
    """The query of a search that the provider runs before it answers, on Responses and Messages."""
    fault: CallFault | None = None
    error: CannedReply | None = None
    """Sent in place of the reply."""
    then: Json = {}
    """Changes to the account that gives this reply, made once the reply has begun."""


class SimulatorSettings(StrictModel):
    """How one simulated account behaves."""

    dialect: QuotaDialect | None = None
    """Whose quota headers and errors to send. Unset: `subscription` on /v1/messages, else `codex`.

    `anthropic` and `openai` are API keys with per-minute headers, `daily` sends `x-ratelimit-*-tokens-day`.
    """
    used: float = 0.0
    """Share of the quota that is spent. From 1 on, calls are refused until the reset."""
    quota: int | None = Field(default=None, gt=0)
    """Tokens in the quota. Where set, every call adds to `used`."""
    resets_in: float = 3600
    period: float = Field(default=5 * 3600, gt=0)
    """Seconds from one reset to the next."""
    weekly_used: float | None = None
    credits: bool = False
    """Goes on serving past 100%."""
    headers: dict[str, str] | None = None
    """Sent in place of the quota headers."""
    quota_event: bool = False
    """Responses streams report the quota in a `codex.rate_limits` event, and not in headers."""

    pages: dict[str, CannedReply] = {}
    """Answers to GET requests, such as a usage poll, by path."""

    chat_only: bool = False
    """The Responses and Messages routes give a bare 404."""
    stores_responses: bool = True
    """False: no `previous_response_id` is ever found."""
    max_images: int | None = None
    max_bytes: int | None = None
    takes_reasoning: bool = True
    affordable_output: int | None = None
    """A higher output limit, or none, gets a 402."""
    reports_usage: bool = True
    """False: every token count in a reply is 0."""
    cached: float = 0.0
    """Share of the input that is reported as read from the prompt cache."""

    window: int | None = None
    truncates: bool = False
    """An input over the window loses its oldest turns, with no error."""
    overflow_error: CannedReply | None = None
    """Sent in place of the usual error for an input over the window."""
    shared_window: bool = False
    """The output limit counts against the window too."""
    max_output: int | None = None
    token_scale: float = 1.0
    """How this account's tokenizer compares with o200k_base."""
    overflow_in_stream: bool = False
    """A Responses stream reports an overflow after its 200, as the ChatGPT back end always does."""
    thinking_leads_tools: bool = False
    """With thinking on, the assistant turn of an open tool loop must start with a thinking block."""

    delay: float = 0.0
    content_delay: float = 0.0
    """Seconds between a stream's opening events and its content."""
    error: CannedReply | None = None
    fault: CallFault | None = None
    finish_reason: str | None = None
    """The reply is empty, and ends with this reason of the provider's own."""
    when: str = ""
    """Only a request whose body holds this text gets `error`, `fault` or `finish_reason`."""
    times: int | None = None
    """How many more calls get `error`, `fault` or `finish_reason`. Unset: all."""

    summary: str | None = None
    """Given in place of the extractive summary."""
    summary_delay: float = 0.0
    summary_fault: SummaryFault | None = None
    """`hang` waits until it is changed."""
    summary_times: int | None = None
