"""Keep-alives and late errors, as the client of an ASGI app gets them."""

import asyncio
import json

import pytest

from litellm_context_relay.events.event import Headline
from litellm_context_relay.proxy.http import keep_alive
from litellm_context_relay.proxy.http.exchange import HttpExchange, codex_quota_headers
from litellm_context_relay.relay.ports import TooLong
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.sse import EventParser

pytestmark = pytest.mark.anyio


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    for name in ("FIRST_AFTER", "THEN_EVERY", "GRACE"):
        monkeypatch.setattr(keep_alive, name, 0)


class Client:
    def __init__(self, api):
        self.got, self.left = [], asyncio.Event()
        self.exchange = HttpExchange({}, self._receive, self._send)
        self.exchange.api, self.exchange.headline = FORMATS[api], Headline("", "a")

    async def _receive(self):
        if not self.left.is_set():
            await self.left.wait()
        return {"type": "http.disconnect"}

    async def _send(self, message):
        self.got.append(message)

    async def is_answered(self, status, body, content_type=b"application/json"):
        await self.exchange.send(
            {"type": "http.response.start", "status": status, "headers": [(b"content-type", content_type)]}
        )
        await self.exchange.send({"type": "http.response.body", "body": body[:5], "more_body": True})
        await self.exchange.send({"type": "http.response.body", "body": body[5:]})
        await self.exchange.close()
        await some_time()

    @property
    def statuses(self):
        return [message["status"] for message in self.got if "status" in message]

    @property
    def last_event(self):
        return EventParser().feed(b"".join(message.get("body", b"") for message in self.got))[-1]


async def some_time():
    for _ in range(20):
        await asyncio.sleep(0)


async def kept_waiting(api):
    client = Client(api)
    client.exchange.start_waiting(lambda: None)
    await some_time()
    client.exchange.stop_waiting()
    return client


async def test_keep_alives_repeat_between_attempts_and_end_with_the_first_content():
    client = await kept_waiting("chat")
    before = len(client.got)
    await some_time()
    assert len(client.got) > before > 2
    await client.is_answered(200, b'data: {"choices": []}\n\n', b"text/event-stream")
    assert client.statuses == [200] and client.last_event == {"choices": []} and not client.got[-1].get("more_body")


async def test_a_hold_after_a_quick_failure_sends_nothing_early():
    client = Client("chat")
    client.exchange.start_waiting(lambda: None)
    client.exchange.stop_waiting()
    await some_time()
    await client.is_answered(429, b"Every account is out.")
    assert client.statuses == [429]


@pytest.mark.parametrize(
    ("api", "kind", "field", "value"),
    [
        ("chat", None, "code", "429"),
        ("responses", "response.failed", "code", "rate_limit_exceeded"),
        ("messages", "error", "type", "rate_limit_error"),
    ],
)
async def test_a_late_error_becomes_the_apis_own_event(api, kind, field, value):
    client = await kept_waiting(api)
    await client.is_answered(429, json.dumps({"error": {"message": "Slow down.", "code": "429"}}).encode())
    event = client.last_event
    error = event.get("response", event)["error"]
    assert (client.statuses, event.get("type"), error[field], error["message"]) == ([200], kind, value, "Slow down.")


async def test_a_late_refusal_keeps_the_code_that_clients_act_on():
    client = await kept_waiting("responses")
    client.exchange.refusal = TooLong("prompt is too long: 9 tokens > 8 maximum")
    await client.is_answered(400, b"LiteLLM's own wording")
    assert client.last_event["response"]["error"]["code"] == "context_length_exceeded"


async def test_the_attempt_is_given_up_when_the_client_has_left():
    client, given_up = Client("messages"), asyncio.Event()
    client.exchange.start_waiting(given_up.set)
    await some_time()
    assert not given_up.is_set()
    client.left.set()
    await given_up.wait()
    await client.exchange.close()


def test_only_quota_headers_lose_their_prefix():
    quota = {"x-codex-primary-used-percent": "62", "x-codex-spark-secondary-reset-at": "9"}
    others = {"x-codex-turn-state": "owned by one account", "x-request-id": "r1"}
    assert codex_quota_headers({f"llm_provider-{name}": value for name, value in (quota | others).items()}) == quota
