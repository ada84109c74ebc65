"""Redis Cluster: each command goes to the primary of its slot, and all primaries are asked at once."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

from redis.crc import key_slot

from litellm_context_relay.store.backend import Backend, NoAnswer, first_answer
from litellm_context_relay.store.batch import Command, as_bytes
from litellm_context_relay.store.budget import Deadline
from litellm_context_relay.store.dialer import Address, Dialer, show
from litellm_context_relay.store.pool import Pool, Refusal

SLOTS = Command(["CLUSTER", "SLOTS"])

_ASKING = Command(["ASKING"])
_MAX_HOPS = 4

_Route = tuple[Address, bool]
"""A node, and whether it is only borrowing the slot, so that each command needs ASKING first."""


class Cluster(Backend):
    kind = "cluster"
    upkeep_seconds = 30.0

    def __init__(self, dialer: Dialer, seeds: Sequence[Address]) -> None:
        self.address = ", ".join(map(show, seeds))
        self._dialer = dialer
        self._seeds = seeds
        self._pools: dict[Address, Pool] = {}
        self._starts: list[int] = []  # the first slot of each range, ascending
        self._owners: list[Address] = []
        self._replicas: set[Address] = set()

    def pools(self) -> list[Pool]:
        return list(self._pools.values())

    async def primaries(self, deadline: Deadline) -> list[Pool]:
        if not self._owners:
            await self._learn(deadline)
        return [self._pool(address) for address in sorted(set(self._owners))]

    async def run(self, slots: Sequence[Command], deadline: Deadline) -> list[Any]:
        if not self._owners:
            await self._learn(deadline)
        replies: list[Any] = [None] * len(slots)
        routes = {i: (self._owner(slot), False) for i, slot in enumerate(slots)}
        for _ in range(_MAX_HOPS):
            await self._send(slots, routes, replies, deadline)
            routes = {i: route for i, (node, _) in routes.items() if (route := _redirect(replies[i], node))}
            if not routes:
                break
            if moved := {node for node, borrowed in routes.values() if not borrowed}:
                await self._learn(deadline, moved)
        return [
            await self._one_by_one(slots[i], reply, deadline) if _split(reply) else reply
            for i, reply in enumerate(replies)
        ]

    async def check(self, deadline: Deadline) -> list[Any]:
        await self._learn(deadline)
        for address in self._pools.keys() - self._known():
            self._pools.pop(address).drop()
        asked = [
            pool.submit([Command(["PING"]), Command(["CLUSTER", "INFO"])]) for pool in await self.primaries(deadline)
        ]
        replies = [reply for future in asked for reply in await deadline.wait(future)]
        if any(isinstance(reply, str) and "cluster_state:fail" in reply for reply in replies):
            raise ConnectionError("the cluster is down")
        return replies

    async def upkeep(self, deadline: Deadline) -> None:
        """A node that leaves while we are idle sends no redirect."""
        await self._learn(deadline)

    async def _one_by_one(self, slot: Command, refusal: Refusal, deadline: Deadline) -> Any:
        """While a slot migrates, a command on several keys is refused unless one node has them all."""
        if slot.name != "MGET":
            return refusal
        values = await self.run([Command(["GET", key], key) for key in slot.arguments], deadline)
        return next((value for value in values if isinstance(value, Refusal)), values)

    async def _send(
        self, slots: Sequence[Command], routes: dict[int, _Route], replies: list[Any], deadline: Deadline
    ) -> None:
        shares: dict[_Route, list[int]] = {}
        for i, route in routes.items():
            shares.setdefault(route, []).append(i)
        asked = []
        for (node, borrowed), share in shares.items():
            commands = [command for i in share for command in ((_ASKING, slots[i]) if borrowed else (slots[i],))]
            asked.append((self._pool(node).submit(commands), borrowed, share))
        for future, borrowed, share in asked:
            heard = await deadline.wait(future)
            for i, reply in zip(share, heard[1::2] if borrowed else heard, strict=True):
                replies[i] = reply

    async def _learn(self, deadline: Deadline, sources: set[Address] | None = None) -> None:
        nodes = {self._pool(address): address for address in sources or self._known()}
        try:
            pool, ranges = await first_answer(nodes, SLOTS, deadline)
        except NoAnswer:
            raise ConnectionError("the cluster has no slots assigned") from None
        host = nodes[pool][0]  # a node that does not know its own name leaves it empty
        ranges.sort(key=lambda entry: entry[0])
        self._starts = [entry[0] for entry in ranges]
        self._owners = [(entry[2][0] or host, entry[2][1]) for entry in ranges]
        self._replicas = {(node[0] or host, node[1]) for entry in ranges for node in entry[3:]}

    def _known(self) -> set[Address]:
        return {*self._seeds, *self._owners, *self._replicas}

    def _owner(self, slot: Command) -> Address:
        number = 0 if slot.key is None else key_slot(as_bytes(slot.key))
        return self._owners[bisect_right(self._starts, number) - 1]

    def _pool(self, address: Address) -> Pool:
        if address not in self._pools:
            self._pools[address] = Pool(self._dialer.at(address).open)
        return self._pools[address]


def _split(reply: Any) -> bool:
    return type(reply) is Refusal and reply.code == "TRYAGAIN"


def _redirect(reply: Any, sender: Address) -> _Route | None:
    """Where to send a command next, if `reply` is a redirect."""
    if type(reply) is not Refusal or reply.code not in ("MOVED", "ASK"):
        return None
    host, _, port = reply.text.rpartition(" ")[2].rpartition(":")
    return (host or sender[0], int(port)), reply.code == "ASK"
