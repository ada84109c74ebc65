"""The models of one summary job: which is in use, how much it takes, and how fast it may be called."""

import asyncio
from collections.abc import Callable, Sequence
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
class Limits:
    """What one summary may cost. Times are in seconds."""

    deadline: float = 90
    call_timeout: float = 60
    calls: int = 200
    """Throttled calls are not counted."""
    side_by_side: int = 8
    time_budget: float = 20
    """How long a model may throttle before its first answer."""
    pause: float = 0.5
    """The wait after throttling that states no time."""


@dataclass(slots=True)
class Seat:
    """One model, and what this job has learned about it."""

    model: SummaryModel
    room: int
    """Tokens of conversation that one call may carry."""
    max_output: int
    width: int
    running: int = 0
    answered: int = 0
    slips: int = 0
    paused_until: float = 0.0
    throttled_since: float | None = None
    failure: SummaryFailed | None = None


def _seat(model: SummaryModel, limits: Limits) -> Seat:
    window = model.window or _ASSUMED_WINDOW
    output = min(_OUTPUT, window // 4)
    seat = Seat(model, min(_LARGEST_CHUNK, _room(window, output)), output, limits.side_by_side)
    if seat.room < _SMALLEST_CHUNK:
        seat.failure = SummaryFailed("the model's window is too small to summarise in")
    return seat


def _room(window: int, output: int) -> int:
    return int((window - output) * _TOKENIZER_MARGIN) - PROMPT_TOKENS


class Panel:
    def __init__(self, models: Sequence[SummaryModel], limits: Limits, clock: Callable[[], float]) -> None:
        self._seats = [_seat(model, limits) for model in models]
        self._limits, self._clock = limits, clock
        self._freed = asyncio.Event()
        self.calls_left = limits.calls

    def seat(self) -> Seat:
        """The first model that has not failed. Raises SummaryFailed when none is left."""
        for seat in self._seats:
            if seat.failure is None:
                return seat
        failure = self._seats[-1].failure if self._seats else None
        raise failure or SummaryFailed("no summary model is available")

    async def ask(self, seat: Seat, entries: Sequence[str], room: int) -> Summary | None:
        """Summarise entries that were packed for `room`. None means: pack them again for the seat now in use."""
        while seat.failure is None and seat.room >= room:
            if (wait := seat.paused_until - self._clock()) > 0:
                await asyncio.sleep(wait)
            elif seat.running >= seat.width:
                self._freed.clear()
                await self._freed.wait()
            elif self.calls_left <= 0:
                raise SummaryFailed(f"the summary needs more than {self._limits.calls} calls")
            elif summary := await self._attempt(seat, entries, room):
                return summary
        return None

    async def _attempt(self, seat: Seat, entries: Sequence[str], room: int) -> Summary | None:
        prompt = prompt_for(entries, seat.max_output)
        seat.running += 1
        self.calls_left -= 1
        try:
            async with asyncio.timeout(self._limits.call_timeout):
                answer = await seat.model.ask(prompt)
            if answer.cut_off:
                raise SummaryFailed("the answer was cut off")
            summary = await in_thread(parse_summary, answer.text)
        except TimeoutError:
            seat.failure = SummaryFailed("the model did not answer in time")
        except SummaryFailed as error:
            if not self._adapt(seat, error.failure, room, prompt.max_output):
                seat.failure = error
        else:
            seat.answered += 1
            seat.throttled_since = None
            return summary
        finally:
            seat.running -= 1
            self._freed.set()
        return None

    def _adapt(self, seat: Seat, failure: Failure | None, room: int, output: int) -> bool:
        """Learn from a failed call. False when the model is not worth another."""
        if failure is None or failure.fault is Fault.SERVER:
            seat.slips += 1  # one bad answer among many good ones should not waste them all
            return seat.slips <= min(seat.answered, 3)
        if failure.fault in (Fault.RATE_LIMIT, Fault.LOCAL_LIMIT):
            return self._slow_down(seat, failure.retry_at)
        if failure.fault is Fault.OUTPUT_LIMIT and not failure.shared_window:
            allowed = failure.max_output or failure.limit or output
            seat.max_output = min(seat.max_output, allowed if allowed < output else output // 2)
            return seat.max_output >= _SMALLEST_OUTPUT
        if failure.fault in (Fault.OVERFLOW, Fault.OVER_ALLOWANCE, Fault.OUTPUT_LIMIT):
            seat.room = min(seat.room, room // 2)
            if failure.limit:
                seat.max_output = min(seat.max_output, failure.limit // 4)
                seat.room = min(seat.room, _room(failure.limit, seat.max_output))
            return seat.room >= _SMALLEST_CHUNK
        return False

    def _slow_down(self, seat: Seat, retry_at: float | None) -> bool:
        now = self._clock()
        self.calls_left += 1
        if seat.throttled_since is None:
            seat.throttled_since = now
        seat.width = max(1, min(seat.width, seat.running - 1))
        backoff = max(self._limits.pause, (now - seat.throttled_since) / 2)
        seat.paused_until = max(seat.paused_until, retry_at or 0, now + backoff)
        # A model that has answered is probably at its limit for the minute, and its work is worth the wait.
        time_budget = self._limits.call_timeout if seat.answered else self._limits.time_budget
        return seat.paused_until - seat.throttled_since <= time_budget
