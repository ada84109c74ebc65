"""Error replies, in the envelope of each API."""

import json
from collections.abc import Mapping
from typing import Any

from litellm_context_relay.core.records import Api
from litellm_context_relay.demo.simulator.settings import CannedReply


class ProviderError(Exception):
    """An error reply. `body` is sent as it is; without one, the API's usual envelope is made."""

    def __init__(
        self,
        status: int,
        message: str,
        kind: str = "invalid_request_error",
        code: str | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        body: Any = None,
        **fields: Any,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.headers = dict(headers or {})
        self._body = body
        self._error = {"type": kind, "message": message, **fields}

    def body(self, api: Api) -> Any:
        if self._body is not None:
            return self._body
        if api == "messages":
            return {"type": "error", "error": self._error, "request_id": "req_simulated"}
        return {"error": {**self._error, "param": None, "code": self.code}}


def canned(reply: CannedReply) -> ProviderError:
    return ProviderError(reply.status, json.dumps(reply.body), headers=reply.headers, body=reply.body)


def throttled(api: Api) -> ProviderError:
    headers = {"retry-after": "1"}
    if api == "messages":
        message = "This request would exceed your organization's rate limit of 400,000 input tokens per minute."
        return ProviderError(429, message, "rate_limit_error", headers=headers)
    return ProviderError(
        429, "Rate limit reached. Please try again in 1s.", "tokens", "rate_limit_exceeded", headers=headers
    )


def server_error(api: Api) -> ProviderError:
    if api == "messages":
        return ProviderError(500, "Overloaded", "overloaded_error")
    return ProviderError(500, "The server had an error while processing your request.", "server_error", "server_error")
