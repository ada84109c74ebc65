"""Errors in the shapes that each API's clients act on: as a reply, or as the end of a stream that has begun."""

import json
import math
import uuid
from dataclasses import dataclass

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.relay.ports import AllOut, ThreadNotFound, TooLong
from litellm_context_relay.wire.sse import frame, parse_json
from litellm_context_relay.wire.values import mapping, string

_THREAD_NOT_FOUND = {"error_code": "thread_not_found"}
_ANTHROPIC_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    529: "overloaded_error",
}


@dataclass(frozen=True, slots=True)
class ErrorReply:
    status: int
    body: bytes
    headers: dict[str, str]


def refusal_reply(refusal: AllOut | TooLong | ThreadNotFound, api: Api | None, now: float) -> ErrorReply:
    """The reply to a request that no account can serve."""
    error: Json = {"message": str(refusal), "type": "rate_limit_error", "code": "rate_limit_exceeded"}
    status, headers = 429, {}
    if isinstance(refusal, TooLong):
        status, error["type"], error["code"] = 400, "invalid_request_error", "context_length_exceeded"
    elif isinstance(refusal, ThreadNotFound):
        status, error = 404, {"type": "not_found_error", "message": str(refusal), "details": _THREAD_NOT_FOUND}
    elif refusal.retry_at:
        resets_at = math.ceil(refusal.retry_at)
        headers["retry-after"] = str(max(math.ceil(refusal.retry_at - now), 1))
        if refusal.spent and api == "responses":
            error |= {"type": "usage_limit_reached", "code": "usage_limit_reached", "resets_at": resets_at}
        elif refusal.spent and api == "messages":
            headers["anthropic-ratelimit-unified-status"] = "rejected"
            headers["anthropic-ratelimit-unified-reset"] = str(resets_at)
    document = {"type": "error", "error": error} if api == "messages" else {"error": error | {"param": None}}
    body = json.dumps(document).encode()
    return ErrorReply(status, body, headers | {"content-type": "application/json", "content-length": str(len(body))})


def as_failed_stream(api: Api, status: int, now: float, body: bytes) -> bytes:
    """The events that stand for an error reply, once the headers of a stream have been sent in its place."""
    error = mapping(mapping(parse_json(body)).get("error"))
    error |= {"message": string(error.get("message")) or body[:2000].decode("utf-8", "replace")}
    if api == "chat":
        return frame({"error": error})
    if api == "messages":
        usual = "invalid_request_error" if 400 <= status < 500 else "api_error"
        return frame({"type": "error", "error": error | {"type": _ANTHROPIC_TYPES.get(status, usual)}})
    response = {"id": f"resp_{uuid.uuid4().hex}", "object": "response", "created_at": int(now), "output": []}
    failed = response | {"status": "failed", "error": error | {"code": _responses_code(error, status)}}
    # The SDKs' stream helpers refuse a stream that does not begin with `response.created`.
    opening = {"type": "response.created", "sequence_number": 0, "response": response | {"status": "in_progress"}}
    return frame(opening) + frame({"type": "response.failed", "sequence_number": 1, "response": failed})


def _responses_code(error: Json, status: int) -> str:
    """LiteLLM puts the status where the provider's code was, and moves that code aside."""
    codes = (string(holder.get("code")) for holder in (mapping(error.get("provider_specific_fields")), error))
    usual = "rate_limit_exceeded" if status == 429 else "invalid_prompt" if 400 <= status < 500 else "server_error"
    return next((code for code in codes if code and not code.isdigit()), usual)
