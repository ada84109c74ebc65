"""The ways to run Redis, each as the redis-py client that reaches it."""

import asyncio
import inspect
import random
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, aclosing, asynccontextmanager, suppress
from typing import Any

import redis
from redis.asyncio import ConnectionPool, Redis, RedisCluster
from redis.asyncio import Sentinel as Sentinels
from redis.asyncio.cluster import ClusterNode
from redis.exceptions import RedisError, ResponseError

from litellm_context_relay.store.options import FIXED, HostAndPort, Options

Driver = Redis | RedisCluster
"""A redis-py client."""

_SENTINEL_TIMEOUT = 0.4
"""Sentinels are asked one after another, so a silent one must leave time for the next."""


class Backend(ABC):
    kind: str
    address: str
    """For logs and status, so without credentials."""

    @abstractmethod
    def open(self) -> AbstractAsyncContextManager[Driver]:
        """A new driver, whose connections close with the context."""

    async def watch(self, driver: Driver) -> None:
        """Runs for as long as `driver` is in use. It returns when a new one is needed."""
        await asyncio.Event().wait()


class SingleServer(Backend):
    """One address. It is a plain Redis, unless it turns out to be a node of a cluster."""

    kind = "redis"

    def __init__(self, options: Options, node: HostAndPort | None) -> None:
        """`node` is None for a Unix socket."""
        database = options["db"]
        self.address = f"{_show(node)}/{database}" if node else f"{options['unix_socket_path']}, database {database}"
        self._options, self._node = options, node
        self._cluster: Cluster | None = None

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Driver]:
        if self._cluster is None:
            async with aclosing(_plain_driver(self._options, self._node)) as driver:
                if self._node is None or not await _is_in_cluster(driver):
                    yield driver
                    return
            self._cluster, self.kind = Cluster(self._options, [self._node]), Cluster.kind
        async with self._cluster.open() as cluster:
            yield cluster


class Cluster(Backend):
    kind = "cluster"

    def __init__(self, options: Options, seeds: Sequence[HostAndPort]) -> None:
        self.address = ", ".join(map(_show, seeds))
        self._options = _accepted_by(RedisCluster, options)
        if redis.VERSION < (6,):  # it ignores `retry` for pipelines, and counts the first try as an attempt
            self._options["cluster_error_retry_attempts"] = 1
        self._seeds = seeds
        self._last_seen: list[HostAndPort] = []

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Driver]:
        # Nodes are asked in order, so a frozen one must not come first every time.
        nodes = [ClusterNode(*address) for address in {*self._seeds, *self._last_seen}]
        random.shuffle(nodes)
        async with aclosing(_SendOnceCluster(startup_nodes=nodes, **self._options)) as driver:
            await _with_raw_replies(driver).initialize()
            self._last_seen = [(node.host, int(node.port)) for node in driver.get_nodes()]
            yield driver


class _SendOnceCluster(RedisCluster):
    ERRORS_ALLOW_RETRY = ()  # type: ignore[assignment]


class Sentinel(Backend):
    """One primary, whose address the Sentinels know. While they are away, the last address is used."""

    kind = "sentinel"
    watch_seconds = 1.0
    """After a planned failover the old primary goes on taking writes for some seconds, and then loses them."""

    def __init__(
        self, options: Options, sentinel_options: Options, sentinels: Sequence[HostAndPort], service: str
    ) -> None:
        self.address = f"{service} via {', '.join(map(_show, sentinels))}"
        self._options, self._sentinels, self._service = options, sentinels, service
        timeouts = dict.fromkeys(("socket_timeout", "socket_connect_timeout"), _SENTINEL_TIMEOUT)
        self._sentinel_options = _accepted_by(Redis, sentinel_options | timeouts)
        self._primary: HostAndPort | None = None

    @asynccontextmanager
    async def open(self) -> AsyncIterator[Driver]:
        try:
            async with self._open_sentinels() as sentinels:
                self._primary = await sentinels.discover_master(self._service)
        except RedisError:
            if self._primary is None:
                raise
        async with aclosing(_plain_driver(self._options, self._primary)) as driver:
            yield driver

    async def watch(self, driver: Driver) -> None:
        primary = self._primary
        async with self._open_sentinels() as sentinels:
            while self._primary == primary:
                await asyncio.sleep(self.watch_seconds)
                with suppress(RedisError):
                    self._primary = await sentinels.discover_master(self._service)

    @asynccontextmanager
    async def _open_sentinels(self) -> AsyncIterator[Sentinels]:
        sentinels = Sentinels(self._sentinels, sentinel_kwargs=self._sentinel_options)
        try:
            yield sentinels
        finally:
            await asyncio.gather(*(each.aclose() for each in sentinels.sentinels), return_exceptions=True)


class Embedded(Backend):
    """The store of a proxy without Redis: fakeredis, in this process."""

    kind = "embedded"
    address = "in this process"
    watch_seconds = 60.0

    def __init__(self) -> None:
        import fakeredis.aioredis  # slow to load, and rarely wanted

        self.server = fakeredis.FakeServer()
        self._connection_class = fakeredis.aioredis.FakeAsyncRedisConnection

    def open(self) -> AbstractAsyncContextManager[Driver]:
        pool = ConnectionPool(connection_class=self._connection_class, server=self.server, **FIXED)
        return aclosing(_with_raw_replies(Redis.from_pool(pool)))

    async def watch(self, driver: Driver) -> None:
        while True:
            await asyncio.sleep(self.watch_seconds)
            await driver.dbsize()  # fakeredis frees an expired key only when it is touched, and this touches them all


def _plain_driver(options: Options, node: HostAndPort | None) -> Redis:
    where = {"host": node[0], "port": node[1]} if node else {}
    driver: Redis = _with_raw_replies(Redis(**_accepted_by(Redis, options | where)))
    return driver


def _with_raw_replies(driver: Any) -> Any:
    """Stops redis-py from converting replies, which each of its versions does differently."""
    for name in list(driver.response_callbacks):
        if not name.startswith(("HGETALL", "COMMAND", "CLUSTER")):  # it needs the last two itself
            del driver.response_callbacks[name]
    return driver


def _accepted_by(driver_class: type, options: Options) -> Options:
    """Each client class of redis-py takes a different part of a connection's TLS options."""
    parameters = inspect.signature(driver_class).parameters
    return {name: value for name, value in options.items() if name in parameters or not name.startswith("ssl_")}


async def _is_in_cluster(driver: Redis) -> bool:
    try:
        await driver.execute_command("CLUSTER", "SLOTS")  # type: ignore[no-untyped-call]
    except ResponseError as error:
        if str(error).startswith("BUSY"):
            raise
        return False
    return True


def _show(address: HostAndPort) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
