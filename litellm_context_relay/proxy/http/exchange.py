"""The HTTP side of a request: our headers, error bodies and keep-alives, and the moment when a reply is delivered."""

import re
from collections.abc import Callable, Mapping

import anyio
import litellm
from litellm.integrations.custom_guardrail import CustomGuardrail
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from litellm_context_relay.core.internal_errors import reporting_errors
from litellm_context_relay.core.records import Json
from litellm_context_relay.events import lines
from litellm_context_relay.events.event import LONGEST_LABEL, Headline
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.http import websocket
from litellm_context_relay.proxy.http.error_replies import as_failed_stream, refusal_reply
from litellm_context_relay.proxy.http.keep_alive import KeepAlive
from litellm_context_relay.relay.ports import AllOut, Refusal, ThreadNotFound, TooLong
from litellm_context_relay.relay.turn import Turn
from litellm_context_relay.wire import ReplyReader, sse
from litellm_context_relay.wire.apis import FORMATS, ApiFormat

_ACCOUNT = "x-context-relay-account"
_REPLACED_IN_A_REFUSAL = frozenset({b"content-length", b"content-type", b"retry-after"})
_STREAM_HEADERS = {"content-type": "text/event-stream", "cache-control": "no-cache", "x-accel-buffering": "no"}
# Not all of `x-codex-*`: Codex would send a header such as the turn's state back, to whichever account is next.
_CODEX_QUOTA = re.compile(
    r"(?:llm_provider-)?(x-codex-(?:[\w-]*(?:primary|secondary|credits)-[\w-]+|[\w-]*limit-name|active-limit|plan-type))"
)


class HttpExchange:
    """One HTTP request and its reply. It stands between the proxy and the server, so it sees what the client gets."""

    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self.turn: Turn | None = None
        self.headline: Headline | None = None
        """For a request of a combo that no turn answered, or whose turn is over."""
        self.call_id: str | None = None
        self.refusal: Refusal | None = None
        self.api: ApiFormat = FORMATS["chat"]
        self.quota_headers: dict[str, str] = {}
        """Those of the account that is serving, or being tried."""
        self._keep_alive: KeepAlive | None = None
        self._give_up_waiting: Callable[[], None] | None = None
        self._headers_sent = False
        self._replace_body: Callable[[bytes], bytes] | None = None
        self._body = b""
        self._parser: sse.EventParser | None = None
        """For a stream from an account, until it has been delivered or has failed."""
        self._given: ReplyReader | None = None
        """Reads a reply as the client gets it, where the turn must store that."""
        self._complete = False
        """The whole answer has been passed on, and the turn has yet to hear of that."""

    def headers(self) -> dict[str, str]:
        """The request's headers."""
        return {
            name.decode("latin-1").lower(): value.decode("utf-8", "replace") for name, value in self._scope["headers"]
        }

    def latest_headline(self) -> Headline | None:
        return (self.turn and self.turn.headline) or self.headline

    async def client_gone(self) -> bool:
        """Whether the client has disconnected. The body has been read by now, so no other message can arrive."""
        with anyio.CancelScope() as without_waiting:
            without_waiting.cancel()
            return bool((await self._receive())["type"] == "http.disconnect")
        return False

    def start_waiting(self, give_up: Callable[[], None]) -> None:
        """An account has opened its stream. If content is long in coming, the client gets headers and keep-alives.

        `give_up` is called if the client turns out to have left.
        """
        self._give_up_waiting = give_up
        self._keep_alive = self._keep_alive or KeepAlive(self._send_keep_alive)
        self._keep_alive.arm()

    def stop_waiting(self) -> None:
        """The attempt is over, so a hold or a compaction that follows sends nothing early."""
        self._give_up_waiting = None
        if self._keep_alive:
            self._keep_alive.disarm()

    async def send(self, message: Message) -> None:
        """The `send` that the proxy's app is given."""
        if self._keep_alive:
            await self._stop_keep_alive()
        is_start = message["type"] == "http.response.start"
        if self.turn or self.headline:
            with reporting_errors("sending a reply"):  # the reply goes out whatever we got wrong
                message = await (self._start(message) if is_start else self._continue(message))
        if not (is_start and self._headers_sent):
            self._headers_sent = True
            await self._send(message)

    async def close(self) -> None:
        """The reply has ended, or the client has left."""
        if not (self.turn or self._keep_alive):
            return
        with reporting_errors("closing a turn"), anyio.CancelScope(shield=True):
            await self._stop_keep_alive()
            await self._deliver()
            # LiteLLM may log the request later, and by then the turn, which holds the whole history, should be gone.
            turn, self.turn, self.headline = self.turn, None, self.latest_headline()
            if turn:
                await turn.close()

    async def _stop_keep_alive(self) -> None:
        keep_alive, self._keep_alive = self._keep_alive, None
        if keep_alive:
            await keep_alive.stop()

    async def _send_keep_alive(self) -> None:
        if await self.client_gone() and self._give_up_waiting:
            self._give_up_waiting()
        if not self._headers_sent:
            headers = _STREAM_HEADERS | lines.headers(self.latest_headline()) | self.quota_headers
            if self.call_id and self.call_id.isascii():
                headers["x-litellm-call-id"] = self.call_id[:LONGEST_LABEL]
            self._headers_sent = True
            await self._send({"type": "http.response.start", "status": 200, "headers": _encoded(headers)})
        await self._send({"type": "http.response.body", "body": self.api.keep_alive, "more_body": True})

    async def _start(self, message: Message) -> Message:
        """Adds our headers to the reply's, and settles what becomes of its body."""
        status, headers = message["status"], list(message.get("headers", ()))
        given = dict(headers)
        is_stream = given.get(b"content-type", b"").startswith(b"text/event-stream")
        # A guardrail may answer in the model's place with a 200, which then names no deployment.
        deployment = given.get(b"x-litellm-model-id") if status == 200 else None
        if deployment and self.turn and self.turn.stores_reply_as_given:
            self._given = self.api.reader()
        if deployment and is_stream:
            self._parser = sse.EventParser()
        elif deployment and self.turn and self.turn.finished and not self._headers_sent:
            self._complete = not await self.client_gone()
            await self._deliver()
        ours, refusal = lines.headers(self.latest_headline()), b""
        if status == 200:
            named = {_ACCOUNT: deployment.decode("latin-1")} if deployment else {}
            quota = {name: value for name, value in self.quota_headers.items() if name.encode() not in given}
            ours = named | ours | quota
        elif isinstance(self.refusal, AllOut | TooLong | ThreadNotFound) and status >= 400:
            status, of_refusal, refusal = refusal_reply(self.refusal, self.api)
            ours |= of_refusal
            headers = [(name, value) for name, value in headers if name.lower() not in _REPLACED_IN_A_REFUSAL]
            self._replace_body = lambda _: refusal
        if self._headers_sent and (refusal or not is_stream):
            self._replace_body = lambda body: as_failed_stream(self.api, status, refusal or body)
        return {**message, "status": status, "headers": headers + _encoded(ours)}

    async def _continue(self, message: Message) -> Message:
        """A stream is parsed only where the turn needs it: for `_given`, and after the provider's last event."""
        part, is_last_part = message.get("body", b""), not message.get("more_body")
        if self._replace_body:
            self._body += part
            return {**message, "body": self._replace_body(self._body) if is_last_part else b""}
        turn, given, parser = self.turn, self._given, self._parser
        if turn and parser and (given or turn.finished):
            events = parser.feed(part)
            if given:
                for event in events:
                    given.feed(event)
                await self._store_if_finished(given, turn)
            if turn.finished:
                await self._watch_for_end(events, parser.done, is_last_part)
        elif turn and given:
            self._body += part
            if is_last_part:
                given.whole(sse.parse_json(self._body))
                await self._store_if_finished(given, turn)
        return message

    async def _store_if_finished(self, given: ReplyReader, turn: Turn) -> None:
        if given.reply.finished:
            self._given = None
            await turn.store_as_given(given.reply)

    async def _watch_for_end(self, events: list[Json], is_done: bool, is_last_part: bool) -> None:
        """A guardrail can still turn what follows the provider's last event into an error."""
        if any(map(sse.is_error, events)):
            self._parser, self._given, self._complete = None, None, False
            return
        if not self._complete and (is_done or any(map(sse.is_last, events))):
            self._complete = not await self.client_gone()
        # A guardrail looks at a stream once more after its last event.
        if is_last_part or not any(isinstance(each, CustomGuardrail) for each in litellm.callbacks):
            await self._deliver()

    async def _deliver(self) -> None:
        if self._complete and self.turn:
            self._parser, self._complete = None, False
            with reporting_errors("noting that a reply was delivered"), anyio.CancelScope(shield=True):
                await self.turn.delivered()


def may_change_replies() -> bool:
    """Whether the proxy has a guardrail, or a callback that is not LiteLLM's or ours."""
    return any(
        isinstance(each, CustomGuardrail) or not type(each).__module__.startswith(("litellm", "builtins"))
        for each in litellm.callbacks
    )


def codex_quota_headers(from_provider: Mapping[str, str]) -> dict[str, str]:
    """The quota headers of an account's reply, under the names by which Codex shows them."""
    found = {}
    for name, value in from_provider.items():
        if "x-codex-" in name and (match := _CODEX_QUOTA.fullmatch(name)) and str(value).isascii():
            found[match[1]] = str(value)
    return found


def wrap_app(app: ASGIApp, refuses_websocket: Callable[[str | None], bool]) -> ASGIApp:
    """The proxy's routes, with a `RequestState` for every request, and an `HttpExchange` around every POST."""

    async def wrapped(scope: Scope, receive: Receive, send: Send) -> None:
        if websocket.is_responses_socket(scope) and refuses_websocket(websocket.model_in_query(scope)):
            await websocket.refuse_handshake(scope, send)
            return
        exchange = HttpExchange(scope, receive, send) if scope.get("method") == "POST" else None
        with state.serving(exchange):
            try:
                await app(scope, receive, exchange.send if exchange else send)
            finally:
                if exchange:
                    await exchange.close()

    return wrapped


def _encoded(headers: Mapping[str, str]) -> list[tuple[bytes, bytes]]:
    return [(name.encode(), value.encode("latin-1")) for name, value in headers.items()]
