"""Refuses Responses WebSockets for combos. A socket stays on one account, so its turns could not be routed.

Codex takes status 426 as the sign to go over to HTTP, whereas it gives up on a 400.
"""

from contextlib import suppress
from urllib.parse import parse_qs

from starlette.types import Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

_HTTP_ONLY = "context-relay serves this model over HTTP only."
_POLICY_VIOLATION = 1008


def is_responses_socket(scope: Scope) -> bool:
    return bool(scope["type"] == "websocket" and scope["path"].rstrip("/").endswith("/responses"))


def model_in_query(scope: Scope) -> str | None:
    return next(iter(parse_qs(scope.get("query_string", b"").decode("latin-1")).get("model", ())), None)


async def refuse_handshake(scope: Scope, send: Send) -> None:
    """Refuses a socket that is not open yet."""
    if "websocket.http.response" not in (scope.get("extensions") or {}):
        await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        return
    await send({"type": "websocket.http.response.start", "status": 426, "headers": [(b"content-type", b"text/plain")]})
    await send({"type": "websocket.http.response.body", "body": _HTTP_ONLY.encode()})


async def refuse_open_socket(socket: WebSocket) -> None:
    """Refuses a socket whose first frame named a combo."""
    error = {"type": "invalid_request_error", "code": "http_only", "message": _HTTP_ONLY}
    with suppress(WebSocketDisconnect):
        await socket.send_json({"type": "error", "status": 426, "error": error})
        await socket.close(code=_POLICY_VIOLATION)
