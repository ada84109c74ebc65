"""Who sent a request. Conversations are stored under this identity, so two people must never share one."""

from collections.abc import Mapping
from typing import Any

from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import digest
from litellm_context_relay.relay.ports import Sender

_TOKEN_HEADERS = ("x-litellm-api-key", "authorization", "x-api-key", "api-key")


def caller_of(metadata: Json, headers: Mapping[str, str]) -> str | None:
    """A digest of the request's proxy API key, else of its user, else of its bearer token. None if it has none.

    `metadata` is the proxy's. Single sign-on and `custom_auth` may leave the key out of it.
    """
    # No key holds a NUL, so none can pass for a user or a token.
    if key := metadata.get("user_api_key_hash") or metadata.get("user_api_key"):
        identity = str(key)
    elif user := metadata.get("user_api_key_user_id"):
        identity = f"user\0{user}"
    elif token := next(filter(None, (_token_in(headers.get(name, "")) for name in _TOKEN_HEADERS)), None):
        identity = f"token\0{token}"
    else:
        return None
    return digest(identity, 16)


def caller_of_key(key: Any, headers: Mapping[str, str]) -> str | None:
    """As `caller_of`, from what LiteLLM's authentication has found."""
    return caller_of({"user_api_key_hash": key.api_key, "user_api_key_user_id": key.user_id}, headers)


def sender_of(metadata: Json, call_id: object = None) -> Sender:
    """The key, user and team behind a request, as the proxy's `metadata` names them."""

    def field(name: str) -> str | None:
        return str(value) if (value := metadata.get(f"user_api_key_{name}")) else None

    return Sender(
        call_id=str(call_id) if call_id else None,
        key=field("hash"),
        key_alias=field("alias"),
        user=field("user_id"),
        team=field("team_id"),
        team_alias=field("team_alias"),
        end_user=field("end_user_id"),
    )


def _token_in(header: str) -> str:
    scheme, _, token = header.strip().partition(" ")
    return token.strip() if scheme.lower() == "bearer" else header.strip()
