"""Turns Redis URLs and LiteLLM's Redis settings into the options of a redis-py connection.

No message here repeats a value, which may be a password.
"""

import inspect
import socket
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from redis.asyncio.connection import URL_QUERY_ARGUMENT_PARSERS, AbstractConnection, SSLConnection, parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from litellm_context_relay.core.errors import ConfigError

HostAndPort = tuple[str, int]
Options = dict[str, Any]

DEFAULT_PORT = 6379

_TLS = frozenset(name for name in inspect.signature(SSLConnection.__init__).parameters if name.startswith("ssl_"))
_IN_URL = frozenset(
    {"host", "port", "path", "connection_class", *_TLS, *URL_QUERY_ARGUMENT_PARSERS}
    | inspect.signature(AbstractConnection.__init__).parameters.keys()
)
_ESCAPE = "Percent-encode any / ? # [ or ] in the password."


FIXED: Options = {
    "protocol": 2,  # the same reply shapes from every server and redis-py version
    "decode_responses": True,
    "encoding_errors": "replace",  # so that a damaged value spoils no other reply
    "retry": Retry(NoBackoff(), 0),  # a batch whose reply was lost may have run, and +100 must not count as 200
    "socket_timeout": None,  # a wall-clock limit would mistake a busy loop for a dead Redis; see budget.py
    "socket_connect_timeout": 60,
}
"""The options of every connection, whatever the operator set for the proxy's own client."""

# Load balancers drop quiet connections without a word.
_KEEPALIVE: Options = {
    "socket_keepalive": True,
    "socket_keepalive_options": {
        getattr(socket, name): value
        for name, value in {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}.items()
        if hasattr(socket, name)
    },
}


def read_url(url: str, source: str) -> dict[str, Any]:
    """The URL as the settings that LiteLLM would have for the same server."""
    scheme = url.partition("://")[0]
    if scheme not in ("redis", "rediss", "unix") or "://" not in url:
        raise ConfigError(f"{source} must start with redis://, rediss:// or unix://")
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ConfigError(f"{source} has a malformed host or port. {_ESCAPE}") from None
    if scheme != "unix" and (not parts.hostname or port == 0 or "@" in parts.fragment):
        raise ConfigError(f"{source} names no host and port. {_ESCAPE}")
    if scheme != "unix" and not (parts.path.strip("/") or "0").isdecimal():
        raise ConfigError(f"{source} must end in a database number, such as /0. {_ESCAPE}")
    try:
        found: dict[str, Any] = dict(parse_url(url))
    except ValueError as error:  # it names the option, not its value
        raise ConfigError(f"{source}: {error}") from None
    if found.keys() - _IN_URL:
        raise ConfigError(f"{source} has an option after the ? that redis-py does not know. {_ESCAPE}")
    if scheme != "rediss" and found.keys() & _TLS:
        raise ConfigError(f"{source} has ssl_ options, so it must start with rediss://")
    if scheme == "unix" and "path" not in found:
        raise ConfigError(f"{source} names no socket file")
    return found | {"ssl": scheme == "rediss", "unix_socket_path": found.get("path") if scheme == "unix" else None}


def read_nodes(nodes: Any, name: str) -> list[HostAndPort]:
    """LiteLLM takes cluster nodes as {host, port} and Sentinels as [host, port]."""
    try:
        pairs = [(node["host"], node["port"]) if isinstance(node, Mapping) else node for node in nodes]
        return [(str(host), int(port)) for host, port in pairs]
    except (KeyError, TypeError, ValueError):
        raise ConfigError(f"The proxy's Redis setting {name} must list a host and a port for each node") from None


def read_number(settings: Mapping[str, Any], name: str, default: int, source: str) -> int:
    try:
        return int(settings.get(name) or default)
    except (TypeError, ValueError):
        raise ConfigError(f"The {name} of {source} must be a number") from None


def read_connection(settings: Mapping[str, Any], source: str) -> Options:
    """The database, credentials and TLS options. Timeouts, retries and pool sizes suit the proxy's client, not ours."""
    options: Options = FIXED | {"db": read_number(settings, "db", 0, source)}
    if settings.get("credential_provider") is not None:
        options["credential_provider"] = settings["credential_provider"]
    else:
        options |= {name: _text(settings[name]) for name in ("username", "password") if settings.get(name)}
    if settings.get("client_name"):
        options["client_name"] = settings["client_name"]
    if path := settings.get("unix_socket_path"):
        return options | {"unix_socket_path": path}
    if str(settings.get("ssl")).lower() not in ("true", "1", "yes"):
        return options | _KEEPALIVE
    tls = {name: settings[name] for name in _TLS if name in settings}
    try:
        SSLConnection(**tls).ssl_context.get()  # reads the certificate files now, not during a request
    except (OSError, ValueError, TypeError, RedisError) as error:
        raise ConfigError(f"The TLS options of {source} cannot be used: {error}") from None
    return options | _KEEPALIVE | tls | {"ssl": True}


def read_secrets(settings: Mapping[str, Any]) -> list[str]:
    return [_text(settings[name]) for name in ("password", "sentinel_password") if settings.get(name)]


def _text(value: object) -> str:
    """YAML makes a number of a password such as 1234."""
    return value.decode() if isinstance(value, bytes) else str(value)
