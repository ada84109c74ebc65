"""The store of a proxy without Redis: fakeredis, in this process."""

from fakeredis import FakeServer
from fakeredis.aioredis import FakeAsyncRedisConnection

from litellm_context_relay.store.backend import OneServer
from litellm_context_relay.store.batch import Command
from litellm_context_relay.store.budget import Deadline
from litellm_context_relay.store.dialer import Dialer
from litellm_context_relay.store.pool import Pool


class Embedded(OneServer):
    kind = "embedded"
    address = "in this process"
    upkeep_seconds = 60.0

    def __init__(self) -> None:
        self.server = FakeServer()
        super().__init__(Pool(Dialer(FakeAsyncRedisConnection, {"server": self.server}).open))

    async def upkeep(self, deadline: Deadline) -> None:
        """fakeredis frees an expired key only when it is touched, and DBSIZE touches them all."""
        await self.run([Command(["DBSIZE"])], deadline)
