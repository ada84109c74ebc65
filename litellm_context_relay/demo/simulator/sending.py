"""Puts a reply on the wire, with the fault that its account is set to."""

import asyncio
import json

from aiohttp import web

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.demo.simulator import errors, ownership, quotas
from litellm_context_relay.demo.simulator.accounts import SimulatedAccount
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.model import StreamEvents
from litellm_context_relay.demo.simulator.provider import BREAKS, Call, PreparedReply
from litellm_context_relay.demo.simulator.settings import CallFault

PING_EVERY = 0.2
BREAK_AFTER = 0.2
"""Seconds between the first content and a break. A reader that gets both at once may report only the break."""


async def send_reply(
    request: web.Request, call: Call, account: SimulatedAccount, served: PreparedReply
) -> web.StreamResponse:
    if served.stream is not None:
        return await _send_stream(request, call, account, served, served.stream)
    if served.fault in ("silent", "pings", "stall"):
        await account.wait_while(lambda settings: settings.fault == served.fault)
    call.status = 200
    return web.json_response(served.reply, headers=served.headers)


async def send_error(
    request: web.Request, call: Call, account: SimulatedAccount, refusal: ProviderError
) -> web.StreamResponse:
    call.status, call.refusal = refusal.status, str(refusal)
    late = call.api == "responses" and call.body.get("stream") and (call.chatgpt or account.settings.overflow_in_stream)
    if late and refusal.code == "context_length_exceeded":
        begun: Json = {"id": ownership.issue_id("resp", account.name, ownership.new_turn()), "object": "response"}
        begun |= {"created_at": 0, "model": call.body.get("model"), "status": "in_progress", "output": []}
        opening = [{"type": "response.created", "sequence_number": 0, "response": begun}]
        response = await _open(request, quotas.quota_headers(account, call.api))
        await response.write(_frames(call.api, [*opening, _error_event(call.api, refusal, opening)]))
        return response
    body = refusal.body(call.api)
    if isinstance(body, str):
        return web.Response(text=body, status=refusal.status, headers=refusal.headers)
    return web.json_response(body, status=refusal.status, headers=refusal.headers)


async def _send_stream(
    request: web.Request, call: Call, account: SimulatedAccount, served: PreparedReply, stream: StreamEvents
) -> web.StreamResponse:
    call.status, fault = 200, served.fault
    response = await _open(request, served.headers)
    if fault == "empty":
        return response
    await response.write(_frames(call.api, stream.opening))
    await _wait_for_content(response, call.api, account, fault)
    if fault not in ("early", "quit_early"):
        await response.write(_frames(call.api, stream.first))
    if fault in ("cut", "late", "quit"):
        await asyncio.sleep(BREAK_AFTER)
    if fault in ("early", "late"):
        error = errors.server_error(call.api)
        call.status, call.refusal = error.status, str(error)
        await response.write(_frames(call.api, [_error_event(call.api, error, stream.opening)]))
    elif fault == "cut" and request.transport:
        request.transport.close()
    elif fault not in BREAKS:
        if fault == "stall":
            await account.wait_while(lambda settings: settings.fault == "stall")
        await response.write(_frames(call.api, stream.rest) + (b"data: [DONE]\n\n" if call.api == "chat" else b""))
    return response


async def _wait_for_content(
    response: web.StreamResponse, api: Api, account: SimulatedAccount, fault: CallFault | None
) -> None:
    if account.settings.content_delay:
        await asyncio.sleep(account.settings.content_delay)
    if fault == "silent":
        await account.wait_while(lambda settings: settings.fault == "silent")
    while fault == account.settings.fault == "pings":
        await response.write(_frames(api, [{"type": "ping"}]) if api == "messages" else b": processing\n\n")
        await asyncio.sleep(PING_EVERY)


async def _open(request: web.Request, headers: dict[str, str]) -> web.StreamResponse:
    response = web.StreamResponse(headers={"content-type": "text/event-stream", "cache-control": "no-cache", **headers})
    await response.prepare(request)
    return response


def _error_event(api: Api, error: ProviderError, opening: list[Json]) -> Json:
    if api != "responses":
        return dict(error.body(api))
    failed = opening[-1]["response"] | {"status": "failed", "error": {"code": error.code, "message": str(error)}}
    return {"type": "response.failed", "sequence_number": len(opening), "response": failed}


def _frames(api: Api, events: list[Json]) -> bytes:
    named = api != "chat"
    return "".join((f"event: {e['type']}\n" if named else "") + f"data: {json.dumps(e)}\n\n" for e in events).encode()
