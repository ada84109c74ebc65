"""Finds the Redis that the proxy already uses."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import litellm
from litellm import _redis
from litellm.caching.redis_cache import RedisCache

from litellm_context_relay.core.errors import ConfigError

_ENVIRONMENT = ("REDIS_URL", "REDIS_HOST", "REDIS_CLUSTER_NODES", "REDIS_SENTINEL_NODES")


def proxy_redis(router: Any) -> Mapping[str, Any] | None:
    """What `store.connect` takes, or None if the proxy has no Redis."""
    given = next((cache.redis_kwargs for cache in _caches(router) if isinstance(cache, RedisCache)), None)
    if given is None:
        # The proxy ignores these variables if Redis is down as it starts. Workers that did so would diverge.
        if not any(litellm.get_secret_str(name) for name in _ENVIRONMENT):
            return None
        given = {}
    try:
        # LiteLLM's own steps: merge the environment, and turn cloud sign-in settings into a credential provider.
        settings: dict[str, Any] = _redis._credential_provider_auth_kwargs(_redis._get_redis_client_logic(**given))
    except ValueError as error:
        raise ConfigError(f"The proxy's Redis settings cannot be used: {error}") from None
    return settings


def _caches(router: Any) -> Iterator[object]:
    yield getattr(getattr(router, "cache", None), "redis_cache", None)  # router_settings.redis_*
    # general_settings.coordination_redis, from the file or the database; else cache_params or the environment
    yield getattr(sys.modules.get("litellm.proxy.proxy_server"), "redis_usage_cache", None)
    yield getattr(litellm.cache, "cache", None)  # cache_params
