"""A simulated account: how it is set to behave, and what it has spent."""

import asyncio
from collections.abc import Callable
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from litellm_context_relay.core.records import Json

Dialect = Literal["codex", "subscription", "anthropic", "openai", "daily", "silent"]
CallFault = Literal["early", "empty", "cut", "late", "stall", "hang"]
SummaryFault = Literal["hang", "throttle", "rubbish", "cut_off"]


class StrictModel(BaseModel):
    """Input to a control route. An unknown field is an error, so that a typo in a test is noticed."""

    model_config = ConfigDict(extra="forbid")


class CannedError(StrictModel):
    """An HTTP reply that is sent exactly as given."""

    status: int = Field(ge=400, le=599)
    body: Any = None
    headers: dict[str, str] = {}


class ToolCall(StrictModel):
    """A call of one of the client's tools."""

    name: str
    arguments: Json | str = {}
    """A string makes a Responses `custom_tool_call`."""
    id: str | None = None
    namespace: str | None = None


class ScriptedReply(StrictModel):
    """A reply that the model is to give. A request takes the first one in the queue that it matches."""

    text: str = ""
    tool_calls: list[ToolCall] = []
    when: str = ""
    """Matches only a request that holds this text."""
    needs_tools: bool = False
    """Matches only a request that offers tools, which a client's title call does not."""
    then: Json = {}
    """Changes to the account that gives this reply, made once the reply has begun."""


class SimulatorSettings(StrictModel):
    """How one simulated account behaves."""

    dialect: Dialect | None = None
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

    window: int | None = None
    shared_window: bool = False
    """The output limit counts against the window too."""
    max_output: int | None = None
    token_scale: float = 1.0
    """How this account's tokenizer compares with o200k_base."""
    overflow_in_stream: bool = False
    """A Responses stream reports an overflow after its 200, as the ChatGPT back end always does."""
    binds_thinking: bool = True
    """Signed thinking is valid only after the very text that it was made for."""
    thinking_leads_tools: bool = False
    """With thinking on, the assistant turn of an open tool loop must start with a thinking block."""

    delay: float = 0.0
    error: CannedError | None = None
    fault: CallFault | None = None
    """In a stream, `early` is an error event before any content, and `empty` a close before any. After the first
    content, `cut` drops the connection, `late` sends an error event and `stall` waits. `hang` waits before the
    headers. A wait lasts until `fault` is changed. Without a stream, the first four are a 500.
    """
    times: int | None = None
    """How many more calls get `error` or `fault`. Unset: all."""

    summary: str | None = None
    """Given in place of the extractive summary."""
    summary_delay: float = 0.0
    summary_fault: SummaryFault | None = None
    """`hang` waits until it is changed."""
    summary_times: int | None = None


class SimulatedAccount:
    """The settings, the scripted replies and the counters of one account."""

    def __init__(self, name: str, clock: Callable[[], float]) -> None:
        self.name = name
        self.settings = SimulatorSettings()
        self.script: list[ScriptedReply] = []
        self.calls = 0
        self.tokens = 0
        self._clock = clock
        self._resets_at = clock() + self.settings.resets_in
        self._changed = asyncio.Event()

    def change(self, fields: Json) -> None:
        self.refill()
        self.settings = SimulatorSettings.model_validate(self.settings.model_dump() | fields)
        if "resets_in" in fields:
            self._resets_at = self._clock() + self.settings.resets_in
        self._changed.set()
        self._changed = asyncio.Event()

    async def wait_while(self, held: Callable[[SimulatorSettings], bool]) -> None:
        while held(self.settings):
            await self._changed.wait()

    def refill(self) -> None:
        """Resets the quota if its time has come."""
        while self._resets_at <= self._clock():
            self._resets_at += self.settings.period
            self.settings.used = 0.0

    @property
    def resets_at(self) -> float:
        return self._resets_at

    @property
    def seconds_left(self) -> float:
        return max(0.0, self._resets_at - self._clock())

    @property
    def spent(self) -> bool:
        return max(self.settings.used, self.settings.weekly_used or 0) >= 1 and not self.settings.credits

    def spend(self, tokens: int) -> None:
        self.calls += 1
        self.tokens += tokens
        if self.settings.quota:
            self.settings.used += tokens / self.settings.quota

    def take_failure(self) -> tuple[CannedError | None, CallFault | None]:
        """The error and the fault that the next call is to get. Each use counts against `times`."""
        settings = self.settings
        failure = settings.error, settings.fault
        if any(failure) and settings.times is not None:
            if settings.times <= 0:
                settings.error = settings.fault = settings.times = None
                return None, None
            settings.times -= 1
        return failure

    def take_summary_fault(self) -> SummaryFault | None:
        settings = self.settings
        if settings.summary_fault and settings.summary_times is not None:
            if settings.summary_times <= 0:
                settings.summary_fault = settings.summary_times = None
                return None
            settings.summary_times -= 1
        return settings.summary_fault

    def take_reply(self, text: str, has_tools: bool) -> ScriptedReply | None:
        for position, reply in enumerate(self.script):
            if reply.when in text and (has_tools or not reply.needs_tools):
                return self.script.pop(position)
        return None
