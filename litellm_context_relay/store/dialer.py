"""Opens redis-py connections with the operator's credentials and our own limits."""

import codecs
import socket
from collections.abc import Mapping
from typing import Any

from redis.asyncio.connection import AbstractConnection

Address = tuple[str, int]

_TEXT_ERRORS = "context_relay_text"


def _read_odd_bytes(error: Any) -> tuple[str | bytes, int]:
    """Lone surrogates come back as they were stored, and a damaged value spoils no other reply."""
    try:
        return codecs.lookup_error("surrogatepass")(error)
    except UnicodeError:
        return codecs.replace_errors(error)


codecs.register_error(_TEXT_ERRORS, _read_odd_bytes)

_OURS: Mapping[str, Any] = {
    "protocol": 2,  # the same reply shapes from every server and redis-py version
    "decode_responses": True,
    "encoding_errors": _TEXT_ERRORS,
    "socket_timeout": None,  # a wall-clock limit would mistake a busy loop for a dead Redis; see waiting.py
    "socket_connect_timeout": 60,
}

# Load balancers drop quiet connections without a word.
KEEPALIVE: Mapping[str, Any] = {
    "socket_keepalive": True,
    "socket_keepalive_options": {
        getattr(socket, name): value
        for name, value in {"TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 3}.items()
        if hasattr(socket, name)
    },
}


class Dialer:
    def __init__(self, connection_class: type[AbstractConnection], options: Mapping[str, Any]) -> None:
        self._class = connection_class
        self._options = {**options, **_OURS}

    def replace(self, **options: Any) -> "Dialer":
        return Dialer(self._class, self._options | options)

    def at(self, address: Address) -> "Dialer":
        return self.replace(host=address[0], port=address[1])

    def build(self) -> AbstractConnection:
        return self._class(**self._options)

    async def open(self) -> AbstractConnection:
        connection = self.build()
        try:
            await connection.connect()  # type: ignore[no-untyped-call]
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        return connection


def show(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
