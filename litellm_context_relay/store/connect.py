"""Settings -> a Link. Nothing connects until the first send."""

from collections.abc import Mapping
from typing import Any

from redis.asyncio.connection import Connection, parse_url

from litellm_context_relay.store.backend import OneServer
from litellm_context_relay.store.dialer import Dialer
from litellm_context_relay.store.link import Link
from litellm_context_relay.store.pool import Pool


def connect(redis_url: str | None, proxy_redis: Mapping[str, Any] | None = None) -> Link:
    if redis_url is None and proxy_redis is None:
        from litellm_context_relay.store.embedded import Embedded

        return Link(Embedded())
    given = proxy_redis or {}
    url = redis_url or given.get("url")
    options: dict[str, Any] = (
        dict(parse_url(url)) if url else {k: given[k] for k in ("host", "port", "password") if k in given}
    )
    backend = OneServer(Pool(Dialer(options.pop("connection_class", Connection), options).open))
    backend.kind, backend.address = "redis", f"{options.get('host')}:{options.get('port', 6379)}"
    return Link(backend)
