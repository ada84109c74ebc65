"""The relay's own errors, as the replies that clients act on."""

import json
import math
import time

from litellm_context_relay.core.records import Json
from litellm_context_relay.relay.ports import AllOut, ThreadNotFound, TooLong
from litellm_context_relay.wire.apis import ApiFormat
from litellm_context_relay.wire.sse import parse_json
from litellm_context_relay.wire.values import mapping, string


def refusal_reply(refusal: AllOut | TooLong | ThreadNotFound, api: ApiFormat) -> tuple[int, dict[str, str], bytes]:
    """The status, headers and body for a request that no account can serve."""
    error: Json = {"message": str(refusal), "type": "rate_limit_error", "code": "rate_limit_exceeded"}
    status, headers = 429, dict[str, str]()
    if isinstance(refusal, TooLong):
        status, error["type"], error["code"] = 400, "invalid_request_error", "context_length_exceeded"
    elif isinstance(refusal, ThreadNotFound):
        status = 404
        error = {"type": "not_found_error", "message": str(refusal), "details": {"error_code": "thread_not_found"}}
    elif refusal.retry_at:
        if refusal.spent:
            fields, headers = api.spent_quota(math.ceil(refusal.retry_at))
            error |= fields
        headers["retry-after"] = str(max(math.ceil(refusal.retry_at - time.time()), 1))
    body = json.dumps(api.error_body(error)).encode()
    return status, headers | {"content-type": "application/json", "content-length": str(len(body))}, body


def as_failed_stream(api: ApiFormat, status: int, body: bytes) -> bytes:
    """An error reply as events, for a client that has been sent the headers of a stream already."""
    error = mapping(mapping(parse_json(body)).get("error"))
    error |= {"message": string(error.get("message")) or body[:2000].decode("utf-8", "replace")}
    return api.failed_stream(error, status, time.time())
