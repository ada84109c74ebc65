"""A simulated account: how it is set to behave, and what it has spent."""

import asyncio
import json
import time
from collections.abc import Callable

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator.model import ModelInput
from litellm_context_relay.demo.simulator.settings import (
    CallFault,
    CannedReply,
    ScriptedReply,
    SimulatorSettings,
    SummaryFault,
)


class SimulatedAccount:
    """The settings, the scripted replies and the counters of one account."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.settings = SimulatorSettings()
        self.script: list[ScriptedReply] = []
        self.token_counts = 0
        self.polls: list[str] = []
        self.resets_at = time.time() + self.settings.resets_in
        self._changed = asyncio.Event()

    def change(self, fields: Json) -> None:
        self.refill()
        self.settings = SimulatorSettings.model_validate(self.settings.model_dump() | fields)
        if "resets_in" in fields:
            self.resets_at = time.time() + self.settings.resets_in
        self._changed.set()
        self._changed = asyncio.Event()

    async def wait_while(self, held: Callable[[SimulatorSettings], bool]) -> None:
        while held(self.settings):
            await self._changed.wait()

    def refill(self) -> None:
        """Resets the quota if its time has come."""
        while self.resets_at <= time.time():
            self.resets_at += self.settings.period
            self.settings.used = 0.0

    @property
    def seconds_left(self) -> float:
        return max(0.0, self.resets_at - time.time())

    @property
    def spent(self) -> bool:
        return max(self.settings.used, self.settings.weekly_used or 0) >= 1 and not self.settings.credits

    def spend(self, tokens: int) -> None:
        if self.settings.quota:
            self.settings.used += tokens / self.settings.quota

    def take_failure(self, body: Json) -> tuple[CannedReply | None, CallFault | None]:
        """The error and the fault that a call with this body is to get. Each use counts against `times`."""
        settings = self.settings
        if settings.when and settings.when not in json.dumps(body, ensure_ascii=False):
            return None, None
        failure = settings.error, settings.fault or ("no_answer" if settings.finish_reason else None)
        if any(failure) and settings.times is not None:
            if settings.times <= 0:
                settings.error = settings.fault = settings.finish_reason = settings.times = None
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

    def take_reply(self, prompt: ModelInput) -> ScriptedReply | None:
        for position, reply in enumerate(self.script):
            if _matches(reply, prompt):
                reply.times -= 1
                return reply if reply.times else self.script.pop(position)
        return None


def _matches(reply: ScriptedReply, prompt: ModelInput) -> bool:
    return (
        reply.when in prompt.text
        and not (reply.unless and reply.unless in prompt.text)
        and bool(prompt.tools or not reply.needs_tools)
        and (not reply.offers or (reply.offers in prompt.tool_names and prompt.may_call_tools))
    )
