"""The model calls for one summary: which model is in use, how much text it takes, and how fast it may be called."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass

from litellm_context_relay.core.errors import SummaryFailed
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.summary.model import SummaryModel
from litellm_context_relay.summary.prompts import PROMPT_TOKENS, prompt_for
from litellm_context_relay.summary.record import Summary, parse_summary

_ASSUMED_WINDOW = 32_000
_LARGEST_CHUNK = 100_000  # past this, models read less carefully and calls side by side are faster
_SMALLEST_CHUNK = 200
_OUTPUT = 8192  # several times a full answer, because reasoning is paid from the same allowance
_SMALLEST_OUTPUT = 200
_TOKENIZER_MARGIN = 0.85


@dataclass(frozen=True, slots=True)
class SummaryLimits:
    """What one summary may cost. Times are in seconds."""

    deadline: float = 90
    """For a compaction, which a turn may be waiting for. A handoff has none."""
    call_timeout: float = 60
    calls: int = 200
    """Throttled calls are not counted."""
    parallel_calls: int = 8
    throttle_wait: float = 20
    """How long a model may throttle before its first answer."""
    pause: float = 0.5
    """The wait after throttling that states no time."""


class ModelState:
    """One model, and what this job has learned about it."""

    def __init__(self, model: SummaryModel, limits: SummaryLimits) -> None:
        self.model, window = model, model.window or _ASSUMED_WINDOW
        self.max_output = min(_OUTPUT, window // 4)
        self.room = min(_LARGEST_CHUNK, _room(window, self.max_output))
        """Tokens of conversation that one call may carry."""
        self.parallel = limits.parallel_calls
        """How many calls may run at once. Throttling lowers it."""
        self.running = self.answered = self.bad_answers = 0
        self.paused_until = 0.0
        self.throttled_since: float | None = None
        self.failure: SummaryFailed | None = None
        """Why the model was given up."""
        if self.room < _SMALLEST_CHUNK:
            self.failure = SummaryFailed("the model's window is too small to summarise in")


def _room(window: int, output: int) -> int:
    return int((window - output) * _TOKENIZER_MARGIN) - PROMPT_TOKENS


class SummaryJob:
    """Calls the first model that works. It slows down when throttled, and sends less after an overflow."""

    def __init__(self, models: Sequence[SummaryModel], limits: SummaryLimits) -> None:
        self._states = [ModelState(model, limits) for model in models]
        self._limits = limits
        self._freed = asyncio.Event()
        self.calls_left = limits.calls

    def current(self) -> ModelState:
        """The first model that has not failed. Raises SummaryFailed when none is left."""
        for state in self._states:
            if state.failure is None:
                return state
        failure = self._states[-1].failure if self._states else None
        raise failure or SummaryFailed("no summary model is available")

    async def ask(self, state: ModelState, entries: Sequence[str], room: int) -> Summary | None:
        """Summarise entries that were packed for `room`. None means: pack them again for the model now in use."""
        while state.failure is None and state.room >= room:
            if (wait := state.paused_until - time.time()) > 0:
                await asyncio.sleep(wait)
            elif state.running >= state.parallel:
                self._freed.clear()
                await self._freed.wait()
            elif self.calls_left <= 0:
                raise SummaryFailed(f"the summary needs more than {self._limits.calls} calls")
            elif summary := await self._attempt(state, entries, room):
                return summary
        return None

    async def _attempt(self, state: ModelState, entries: Sequence[str], room: int) -> Summary | None:
        prompt = prompt_for(entries, state.max_output, self._limits.call_timeout)
        state.running += 1
        self.calls_left -= 1
        try:
            answer = await state.model.ask(prompt)
            if answer.cut_off:
                raise SummaryFailed("the answer was cut off")
            summary = await in_thread(parse_summary, answer.text)
        except TimeoutError:
            state.failure = SummaryFailed("the model did not answer in time")
        except SummaryFailed as error:
            if not self._learn(state, error.failure, room, prompt.max_output):
                state.failure = error
        else:
            state.answered += 1
            state.throttled_since = None
            return summary
        finally:
            state.running -= 1
            self._freed.set()
        return None

    def _learn(self, state: ModelState, failure: Failure | None, room: int, output: int) -> bool:
        """Learn from a failed call. False when the model is not worth another."""
        if failure is None or failure.fault is Fault.SERVER:
            state.bad_answers += 1  # one bad answer among many good ones should not waste them all
            return state.bad_answers <= min(state.answered, 3)
        if failure.fault in (Fault.RATE_LIMIT, Fault.LOCAL_LIMIT):
            return self._slow_down(state, failure.retry_at)
        if failure.fault is Fault.OUTPUT_LIMIT and not failure.shared_window:
            allowed = failure.max_output or failure.limit or output
            state.max_output = min(state.max_output, allowed if allowed < output else output // 2)
            return state.max_output >= _SMALLEST_OUTPUT
        if failure.fault in (Fault.OVERFLOW, Fault.OVER_ALLOWANCE, Fault.OUTPUT_LIMIT):
            state.room = min(state.room, room // 2)
            if failure.limit:
                state.max_output = min(state.max_output, failure.limit // 4)
                state.room = min(state.room, _room(failure.limit, state.max_output))
            return state.room >= _SMALLEST_CHUNK
        return False

    def _slow_down(self, state: ModelState, retry_at: float | None) -> bool:
        now = time.time()
        self.calls_left += 1
        if state.throttled_since is None:
            state.throttled_since = now
        state.parallel = max(1, min(state.parallel, state.running - 1))
        backoff = max(self._limits.pause, (now - state.throttled_since) / 2)
        state.paused_until = max(state.paused_until, retry_at or 0, now + backoff)
        # A model that has answered is probably at its limit for the minute, and its work is worth the wait.
        throttle_wait = self._limits.call_timeout if state.answered else self._limits.throttle_wait
        return state.paused_until - state.throttled_since <= throttle_wait
