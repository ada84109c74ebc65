"""One address from the operator. It is a plain Redis, unless it turns out to be a node of a cluster."""

from collections.abc import Sequence
from typing import Any

from litellm_context_relay.store.backend import Backend, OneServer
from litellm_context_relay.store.batch import Command
from litellm_context_relay.store.budget import Deadline
from litellm_context_relay.store.cluster import SLOTS, Cluster
from litellm_context_relay.store.dialer import Address, Dialer
from litellm_context_relay.store.pool import Pool, Refusal


class Direct(Backend):
    kind = "redis"
    upkeep_seconds = Cluster.upkeep_seconds

    def __init__(self, dialer: Dialer, node: Address | None, address: str) -> None:
        """`node` is None for a Unix socket."""
        self.address = address
        self._server = OneServer(Pool(dialer.open))
        self._cluster = Cluster(dialer, [node]) if node else None
        self._found: Backend | None = None

    def pools(self) -> list[Pool]:
        return self._server.pools() + (self._cluster.pools() if self._cluster else [])

    async def primaries(self, deadline: Deadline) -> list[Pool]:
        return await (self._found or await self._detect(deadline)).primaries(deadline)

    async def run(self, slots: Sequence[Command], deadline: Deadline) -> list[Any]:
        return await (self._found or await self._detect(deadline)).run(slots, deadline)

    async def check(self, deadline: Deadline) -> list[Any]:
        return await (self._found or await self._detect(deadline)).check(deadline)

    async def upkeep(self, deadline: Deadline) -> None:
        if self._found:
            await self._found.upkeep(deadline)

    async def _detect(self, deadline: Deadline) -> Backend:
        (reply,) = await self._server.run([SLOTS], deadline)
        if isinstance(reply, Refusal) and reply.code == "BUSY":
            raise ConnectionError(reply.text)
        if self._cluster is None or isinstance(reply, Refusal):
            self._found = self._server
        else:
            self._found, self.kind = self._cluster, self._cluster.kind
        return self._found
