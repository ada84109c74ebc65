"""What the link needs from each way of running Redis."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from time import monotonic
from typing import Any

from litellm_context_relay.store.batch import Command
from litellm_context_relay.store.budget import Deadline
from litellm_context_relay.store.pool import Pool, Refusal


class NoAnswer(ConnectionError):
    """The servers replied, but with nothing."""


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
    async def run(self, slots: Sequence[Command], deadline: Deadline) -> list[Any]:
        """One reply or Refusal for each slot."""

    async def check(self, deadline: Deadline) -> list[Any]:
        """Replies that hold no Refusal once the whole store is in service."""
        return await self.run([Command(["PING"])], deadline)

    async def upkeep(self, deadline: Deadline) -> None:  # noqa: B027 (most need none)
        """Called every `upkeep_seconds`."""


class OneServer(Backend):
    """All keys are on the one server that `pool` reaches."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._next_renewal = 0.0

    def pools(self) -> list[Pool]:
        return [self.pool]

    async def primaries(self, deadline: Deadline) -> list[Pool]:
        return [self.pool]

    async def run(self, slots: Sequence[Command], deadline: Deadline) -> list[Any]:
        replies = await deadline.wait(self.pool.submit(slots))
        demoted = any(type(reply) is Refusal and reply.code == "READONLY" for reply in replies)
        if demoted and monotonic() >= self._next_renewal:
            # After a failover the same name leads to the new primary, but only for new connections.
            self._next_renewal = monotonic() + 1
            self.pool.renew()
        return replies


async def first_answer(pools: Iterable[Pool], question: Command, deadline: Deadline) -> tuple[Pool, Any]:
    """Ask every server at once, so that a frozen one costs nothing. An empty reply is no answer."""
    asked = {pool.submit([question]): pool for pool in pools if not pool.jammed}
    if not asked:
        raise ConnectionError("every server is silent")
    answer: asyncio.Future[tuple[Pool, Any]] = asyncio.get_running_loop().create_future()

    def hear(future: asyncio.Future[list[Any]]) -> None:
        pool, error = asked.pop(future), future.exception()
        reply = None if error else future.result()[0]
        if answer.done():
            return
        if reply and not isinstance(reply, Refusal):
            answer.set_result((pool, reply))
        elif not asked:
            answer.set_exception(error or (ConnectionError(reply.text) if reply else NoAnswer("no server knows")))

    for future in asked:
        future.add_done_callback(hear)
    return await deadline.wait(answer)
