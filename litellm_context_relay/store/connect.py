"""Chooses the Redis to use, and makes its client. Nothing connects until the first send."""

import os
from collections.abc import Mapping
from typing import Any

from litellm_context_relay.core.errors import ConfigError
from litellm_context_relay.store import options
from litellm_context_relay.store.backends import Backend, Cluster, Embedded, Sentinel, SingleServer
from litellm_context_relay.store.client import RedisClient

_PROXY = "the proxy's Redis"


def connect(redis_url: str | None, proxy_redis: Mapping[str, Any] | None = None) -> RedisClient:
    """A client of `redis_url`, else of the proxy's own Redis, else of an embedded store. Raises ConfigError.

    `proxy_redis` holds the keyword arguments of LiteLLM's RedisCache, with the environment merged in.
    """
    if redis_url is not None:
        settings = options.read_url(redis_url, "redis_url")
        return RedisClient(_server(settings, "redis_url"), options.read_secrets(settings))
    if proxy_redis is None:
        return RedisClient(_embedded())
    # The same order of precedence as LiteLLM's.
    settings = dict(proxy_redis)
    backend: Backend
    if settings.get("startup_nodes"):
        seeds = options.read_nodes(settings["startup_nodes"], "startup_nodes")
        backend = Cluster(options.read_connection(settings | {"db": 0}, _PROXY), seeds)
    elif settings.get("url"):
        settings |= options.read_url(settings["url"], "The proxy's Redis URL")
        backend = _server(settings, _PROXY)
    elif settings.get("sentinel_nodes"):
        backend = _sentinel(settings)
    else:
        backend = _server(settings, _PROXY)
    return RedisClient(backend, options.read_secrets(settings))


def _server(settings: Mapping[str, Any], source: str) -> Backend:
    connection = options.read_connection(settings, source)
    if settings.get("unix_socket_path"):
        return SingleServer(connection, None)
    if not settings.get("host"):
        raise ConfigError(f"No host is set for {source}")
    port = options.read_number(settings, "port", options.DEFAULT_PORT, source)
    return SingleServer(connection, (str(settings["host"]), port))


def _sentinel(settings: Mapping[str, Any]) -> Backend:
    if not settings.get("service_name"):
        raise ConfigError("The proxy's Redis has sentinel_nodes, so it needs a service_name")
    # Sentinels have a password of their own and no databases. The primary's credentials never go to them.
    password = settings.get("sentinel_password")
    own = {
        "db": 0,
        "credential_provider": None,
        "password": password,
        "username": password and settings.get("username"),
    }
    return Sentinel(
        options.read_connection(settings, _PROXY),
        options.read_connection({**settings, **own}, _PROXY),
        options.read_nodes(settings["sentinel_nodes"], "sentinel_nodes"),
        str(settings["service_name"]),
    )


def _embedded() -> Backend:
    workers = os.environ.get("NUM_WORKERS", "").strip()
    if workers.isdecimal() and int(workers) > 1:
        raise ConfigError(
            f"The proxy runs {workers} workers and has no Redis, so they could not share handoffs, locks or quotas. "
            "Set redis_url, or run one worker."
        )
    return Embedded()
