"""The HTTP side of a request: adds our headers and error bodies, and notices when a reply has been delivered."""

import json
import math
import time
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any

import anyio
import litellm
from litellm.integrations.custom_guardrail import CustomGuardrail
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from litellm_context_relay.core.internal_errors import report_internal_error
from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.events import lines
from litellm_context_relay.events.event import Event
from litellm_context_relay.proxy import websocket
from litellm_context_relay.relay.ports import AllOut, Refusal, TooLong
from litellm_context_relay.relay.turn import Turn

_LAST_EVENTS = (b"data: [DONE]", b'"response.completed"', b'"response.incomplete"', b'"message_stop"')
_ERROR_EVENTS = (b'data: {"error"', b"event: error", b'"response.failed"', b'data: {"type":"error"')
_REPLACED = frozenset({b"content-length", b"content-type", b"content-encoding", b"retry-after"})

current: ContextVar["HttpExchange | None"] = ContextVar("context_relay_exchange", default=None)


class HttpExchange:
    """One HTTP request and its reply. It stands between the proxy and the server, so it sees what the client gets."""

    __slots__ = (
        "_body",
        "_complete",
        "_from_account",
        "_receive",
        "_scope",
        "_send",
        "api",
        "event",
        "refusal",
        "turn",
    )

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self.turn: Turn | None = None
        self.event: Event | None = None
        """For a request of a combo that no turn answered."""
        self.refusal: Refusal | None = None
        self.api: Api | None = None
        self._body: bytes | None = None
        self._from_account = self._complete = False

    def headers(self) -> dict[str, str]:
        return {
            name.decode("latin-1").lower(): value.decode("utf-8", "replace") for name, value in self._scope["headers"]
        }

    async def client_gone(self) -> bool:
        """Whether the client has disconnected. The body has been read by now, so no other message can arrive."""
        with anyio.CancelScope() as without_waiting:
            without_waiting.cancel()
            return bool((await self._receive())["type"] == "http.disconnect")
        return False

    async def send(self, message: Message) -> None:
        if self.turn or self.event:
            try:
                if message["type"] == "http.response.start":
                    message = await self._start(message)
                elif self._body is not None:
                    message = {**message, "body": b"" if message.get("more_body") else self._body}
                elif self._from_account and self.turn and self.turn.finished:
                    await self._watch_for_end(message)
            except Exception as error:  # the reply goes out whatever we got wrong
                report_internal_error("sending a reply", error)
        await self._send(message)

    async def _start(self, message: Message) -> Message:
        status, headers, turn = message["status"], list(message.get("headers", ())), self.turn
        given = dict(headers)
        # A guardrail may answer in the model's place with a 200, which then names no deployment.
        self._from_account = status == 200 and b"x-litellm-model-id" in given
        if (
            self._from_account
            and turn
            and turn.finished
            and not given.get(b"content-type", b"").startswith(b"text/event-stream")
        ):
            self._from_account, self._complete = False, not await self.client_gone()
            await self._deliver()
        ours = lines.headers(event) if (event := (turn and turn.event) or self.event) else {}
        if status == 200 and (answered := given.get(b"x-litellm-model-id")):
            ours.setdefault("x-context-relay-account", answered.decode("latin-1"))
        if isinstance(self.refusal, AllOut | TooLong) and status >= 400:
            status, body, more = _refusal_reply(self.refusal, self.api, time.time())
            self._body = json.dumps(body).encode()
            headers = [(name, value) for name, value in headers if name.lower() not in _REPLACED]
            ours |= {"content-type": "application/json", "content-length": str(len(self._body)), **more}
        headers += [(name.encode(), value.encode("latin-1")) for name, value in ours.items()]
        return {**message, "status": status, "headers": headers}

    async def close(self) -> None:
        """The reply has ended, or the client has left."""
        await self._deliver()
        turn, self.turn = self.turn, None  # it refers back to us, and the cycle would keep the whole history alive
        if turn:
            await _to_the_end(turn.close, "closing a turn")

    async def _deliver(self) -> None:
        if self._complete and self.turn:
            self._from_account = self._complete = False
            await _to_the_end(self.turn.delivered, "noting that a reply was delivered")

    async def _watch_for_end(self, message: Message) -> None:
        """Looks only at what follows the provider's last event, since a guardrail can still turn that into an error."""
        chunk = message.get("body", b"")
        if any(mark in chunk for mark in _ERROR_EVENTS):
            self._from_account = self._complete = False
        elif any(mark in chunk for mark in _LAST_EVENTS):
            self._complete = not await self.client_gone()
        # A guardrail looks at a stream once more after its last event.
        if not message.get("more_body") or not any(isinstance(each, CustomGuardrail) for each in litellm.callbacks):
            await self._deliver()


async def _to_the_end(step: Callable[[], Awaitable[None]], doing: str) -> None:
    """Runs a last step of a turn, even if the request is being cancelled."""
    try:
        with anyio.CancelScope(shield=True):
            await step()
    except Exception as error:
        report_internal_error(doing, error)


def wrap_app(app: ASGIApp, refuses_websocket: Callable[[str | None], bool]) -> ASGIApp:
    """The proxy's app, with an `HttpExchange` around every POST."""

    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["method"] == "POST":
            exchange = HttpExchange(scope, receive, send)
            token = current.set(exchange)
            try:
                await app(scope, receive, exchange.send)
            finally:
                current.reset(token)
                await exchange.close()
        elif websocket.is_responses_socket(scope) and refuses_websocket(websocket.model_in_query(scope)):
            await websocket.refuse_handshake(scope, send)
        else:
            await app(scope, receive, send)

    return wrapped


def _refusal_reply(refusal: AllOut | TooLong, api: Api | None, now: float) -> tuple[int, Json, dict[str, str]]:
    """The status, body and headers of a refusal, in the shape that the API's clients act on."""
    error: dict[str, Any] = {"message": str(refusal), "type": "rate_limit_error"}
    status, code, headers = 429, "rate_limit_exceeded", {}
    if isinstance(refusal, TooLong):
        status, code, error["type"] = 400, "context_length_exceeded", "invalid_request_error"
    elif refusal.retry_at:
        headers["retry-after"] = str(max(math.ceil(refusal.retry_at - now), 1))
        if refusal.spent and api == "responses":
            code = error["type"] = "usage_limit_reached"
            error["resets_at"] = math.ceil(refusal.retry_at)
    if api == "messages":
        return status, {"type": "error", "error": error | {"code": code}}, headers
    return status, {"error": error | {"param": None, "code": code}}, headers
