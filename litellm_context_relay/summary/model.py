"""What the summariser needs of a model. The relay provides it for each account."""

from dataclasses import dataclass
from typing import Protocol

from litellm_context_relay.core.records import Json
from litellm_context_relay.summary.record import schema_within


@dataclass(frozen=True, slots=True)
class Prompt:
    """One plain-text call, sent with no tool list."""

    system: str
    text: str
    max_output: int
    timeout: float = 60
    """Seconds for the call itself. The model applies it, so that a wait for its turn does not count."""

    @property
    def schema(self) -> Json:
        """For models that take one. It is tighter where `max_output` is small."""
        return schema_within(self.max_output)


@dataclass(frozen=True, slots=True)
class Answer:
    """A model's reply to a prompt. `cut_off` says that it ran into the output limit."""

    text: str
    cut_off: bool = False


class SummaryModel(Protocol):
    """A model that can write summaries. Its `window` is None where that is unknown."""

    name: str
    window: int | None

    def affords(self, calls: int, tokens: int) -> bool:
        """Whether the summary may take that much of its quota."""

    async def ask(self, prompt: Prompt) -> Answer:
        """Raises SummaryFailed, with the provider's failure where there is one, or TimeoutError."""
