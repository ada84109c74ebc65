"""What the link needs from each way of running Redis."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from litellm_context_relay.store.batch import Slot
from litellm_context_relay.store.pool import Pool
from litellm_context_relay.store.waiting import Deadline


class Backend(ABC):
    kind: str
    address: str
    """For logs and status, so without credentials."""
    upkeep_seconds: float | None = None

    @abstractmethod
    def pools(self) -> list[Pool]:
        """Every pool, so that the link can close them."""

    @abstractmethod
    async def primaries(self, deadline: Deadline) -> list[Pool]:
        """The servers that hold the keys, in a stable order."""

    @abstractmethod
    async def run(self, slots: Sequence[Slot], deadline: Deadline) -> list[Any]:
        """One reply or Refusal for each slot."""

    async def check(self, deadline: Deadline) -> list[Any]:
        """Replies that hold no Refusal once the whole store is in service."""
        return await self.run([Slot(["PING"])], deadline)

    async def upkeep(self, deadline: Deadline) -> None:  # noqa: B027 (most need none)
        """Called every `upkeep_seconds`."""


class OneServer(Backend):
    """All keys are on the one server that `pool` reaches."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool

    def pools(self) -> list[Pool]:
        return [self.pool]

    async def primaries(self, deadline: Deadline) -> list[Pool]:
        return [self.pool]

    async def run(self, slots: Sequence[Slot], deadline: Deadline) -> list[Any]:
        return await deadline.wait(self.pool.submit(slots))
