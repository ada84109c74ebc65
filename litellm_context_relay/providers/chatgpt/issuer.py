"""OpenAI's sign-in service. These calls block, and no error quotes a reply, which may hold tokens."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import httpx

from litellm_context_relay.core.numbers import number
from litellm_context_relay.core.records import Json
from litellm_context_relay.providers.chatgpt.files import OAuthTokens, read_tokens
from litellm_context_relay.wire.sse import parse_json
from litellm_context_relay.wire.values import mapping

# The Codex CLI's public client id, which LiteLLM uses too.
CLIENT_ID = "app_EMoamEEZ73f0CkXaXp7hrann"
AUTH_BASE = "https://auth.openai.com"
_TIMEOUT = 15.0
_CODE_LIFE = 15 * 60.0
_DEAD_TOKEN_CODES = ("refresh_token_expired", "refresh_token_reused", "refresh_token_invalidated")


class DeadLogin(Exception):
    """The login is missing or was refused, and only a person can mend it."""


class LoginFailed(Exception):
    """Signing in or refreshing did not work this time. It says nothing against the login."""


@dataclass(frozen=True, slots=True)
class DeviceCode:
    """A sign-in that waits for a person to enter `user_code` on `page`."""

    page: str
    user_code: str
    device_id: str = field(repr=False)
    interval: float


class Issuer:
    """A client of the sign-in service."""

    def __init__(self, base: str = AUTH_BASE) -> None:
        self._base = (os.environ.get("CHATGPT_AUTH_BASE") or base).rstrip("/")

    def refresh(self, old: OAuthTokens) -> OAuthTokens:
        grant = {"grant_type": "refresh_token", "refresh_token": old.refresh, "scope": "openid profile email"}
        status, body = self._post("/oauth/token", json={"client_id": CLIENT_ID, **grant})
        # Any other refusal may be a firewall's or the service's own trouble, and the login may still be good.
        code = str(_error_code(body)).lower()
        if status == 401 or code in _DEAD_TOKEN_CODES or (status == 400 and code == "invalid_grant"):
            raise DeadLogin(f"the refresh token was refused (HTTP {status})")
        new = _tokens(status, body)
        return replace(
            new,
            refresh=new.refresh or old.refresh,
            identity=new.identity or old.identity,
            account_id=old.account_id or new.account_id,
        )

    def device_code(self) -> DeviceCode:
        status, body = self._post("/api/accounts/deviceauth/usercode", json={"client_id": CLIENT_ID})
        code, device_id = body.get("user_code") or body.get("usercode"), body.get("device_auth_id")
        if status != 200 or not (isinstance(code, str) and code.isprintable() and isinstance(device_id, str)):
            raise LoginFailed(f"the sign-in service gave no device code (HTTP {status})")
        return DeviceCode(f"{self._base}/codex/device", code, device_id, max(number(body.get("interval")) or 5, 1))

    def await_approval(self, code: DeviceCode, sleep: Callable[[float], None] = time.sleep) -> OAuthTokens:
        """Poll until the person has entered the code."""
        question = {"device_auth_id": code.device_id, "user_code": code.user_code}
        for _ in range(int(_CODE_LIFE / code.interval) + 1):
            status, body = self._post("/api/accounts/deviceauth/token", json=question)
            if status == 200 and body.get("authorization_code"):
                return self._exchange(body)
            if status not in (200, 403, 404, 429) and status < 500:  # 403 and 404 mean "not yet"
                raise LoginFailed(f"the sign-in was refused (HTTP {status})")
            sleep(code.interval)
        raise LoginFailed("the code was not entered within 15 minutes")

    def _exchange(self, approval: Json) -> OAuthTokens:
        form = {
            "grant_type": "authorization_code",
            "code": approval["authorization_code"],
            "code_verifier": approval.get("code_verifier"),
            "redirect_uri": f"{self._base}/deviceauth/callback",
            "client_id": CLIENT_ID,
        }
        return _tokens(*self._post("/oauth/token", data=form))

    def _post(self, path: str, **content: Any) -> tuple[int, Json]:
        try:
            reply = httpx.post(self._base + path, timeout=_TIMEOUT, **content)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise LoginFailed(f"the sign-in service cannot be reached ({type(error).__name__})") from None
        return reply.status_code, mapping(parse_json(reply.content))


def _error_code(body: Json) -> object:
    error = body.get("error")
    return error.get("code") if isinstance(error, dict) else body.get("code") or error


def _tokens(status: int, body: Json) -> OAuthTokens:
    tokens = read_tokens(body) if status == 200 else None
    if tokens is None:
        raise LoginFailed(f"the sign-in service gave no token (HTTP {status})")
    return tokens
