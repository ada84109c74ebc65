"""Redis behind Sentinel: one primary, whose address can change."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.asyncio.connection import AbstractConnection
from redis.exceptions import RedisError, ResponseError

from litellm_context_relay.store.backend import NoAnswer, OneServer, first_answer
from litellm_context_relay.store.batch import Command
from litellm_context_relay.store.budget import Deadline
from litellm_context_relay.store.dialer import Address, Dialer, show
from litellm_context_relay.store.pool import Pool

_LOOKUP_SECONDS = 2.0


class Sentinel(OneServer):
    kind = "sentinel"
    # After a planned failover the old primary goes on taking writes for some seconds, and then loses them.
    upkeep_seconds = 1.0

    def __init__(self, dialer: Dialer, sentinel_dialer: Dialer, sentinels: Sequence[Address], service: str) -> None:
        super().__init__(Pool(self._open))
        self.address = f"{service} via {', '.join(map(show, sentinels))}"
        self._dialer = dialer
        self._sentinels = [Pool(sentinel_dialer.at(address).open) for address in sentinels]
        self._service = service
        self._primary: Address | None = None

    def pools(self) -> list[Pool]:
        return [self.pool, *self._sentinels]

    async def upkeep(self, deadline: Deadline) -> None:
        await self._locate(deadline)

    async def _locate(self, deadline: Deadline) -> Address:
        question = Command(["SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service])
        try:
            _, (host, port) = await first_answer(self._sentinels, question, deadline)
        except NoAnswer:
            raise ConnectionError(f"no Sentinel knows the service {self._service!r}") from None
        found = host, int(port)
        if self._primary not in (None, found):
            self.pool.renew()
        self._primary = found
        return found

    async def _open(self) -> AbstractConnection:
        """The last known primary comes first, so that Redis stays usable while the Sentinels are away."""
        if self._primary is not None:
            with suppress(RedisError, OSError):
                return await self._open_primary(self._primary)
        return await self._open_primary(await self._locate(Deadline(_LOOKUP_SECONDS)))

    async def _open_primary(self, address: Address) -> AbstractConnection:
        connection = await self._dialer.at(address).open()
        try:
            with suppress(ResponseError):  # an ACL may forbid ROLE
                await connection.send_command("ROLE")
                role: Any = await connection.read_response()
                if role[0] != "master":
                    raise ConnectionError(f"{show(address)} is not the primary")
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        return connection
