"""The simulator's HTTP routes."""

import re
from collections.abc import Awaitable, Callable
from functools import partial

from aiohttp import web
from pydantic import TypeAdapter

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.demo.simulator import ownership, quotas
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.provider import Call, Provider
from litellm_context_relay.demo.simulator.sending import send_error, send_reply
from litellm_context_relay.demo.simulator.settings import ScriptedReply, StrictModel

PROVIDER = web.AppKey("provider", Provider)
KEY_PREFIX = re.compile(r"^(Bearer\s*)?(sk-sim-|sk-ant-oat01-)?")
MAX_BODY = 256 * 2**20
ANY_PREFIX = "/{prefix:(?:.*/)?}"
PATHS: dict[str, Api] = {
    "chat/completions": "chat",
    "responses": "responses",
    "responses/compact": "responses",
    "messages": "messages",
}


class Script(StrictModel):
    accounts: list[str]
    replies: list[ScriptedReply]


def build_app(provider: Provider) -> web.Application:
    app = web.Application(client_max_size=MAX_BODY, middlewares=[_explain_bad_input])
    app[PROVIDER] = provider
    app.add_routes(web.post(ANY_PREFIX + path, partial(_complete, api)) for path, api in PATHS.items())
    app.add_routes(
        [
            web.post("/v1/embeddings", _embed),
            web.post("/v1/messages/count_tokens", partial(_count_tokens, "messages")),
            web.post("/v1/responses/input_tokens", partial(_count_tokens, "responses")),
            web.get("/control/accounts", _accounts),
            web.post("/control/accounts", _change),
            web.post("/control/script", _script),
            web.get("/control/calls", _calls),
            web.get("/{page:.*}", _page),
        ]
    )
    return app


@web.middleware
async def _explain_bad_input(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except ProviderError as refusal:
        return web.json_response(refusal.body("chat"), status=refusal.status)
    except ValueError as error:
        return web.json_response(ProviderError(400, str(error)).body("chat"), status=400)


def _account_name(request: web.Request) -> str:
    headers = request.headers
    key = KEY_PREFIX.sub("", headers.get("x-api-key") or headers.get("authorization", ""))
    if not key:
        raise ProviderError(401, "No API key was provided.", "authentication_error", "invalid_api_key")
    return headers.get("chatgpt-account-id") or key


async def _arrival(request: web.Request, api: Api) -> Call:
    body = await request.json()
    if not isinstance(body, dict):
        raise ProviderError(400, "The body must be a JSON object.")
    headers = {name.lower(): value for name, value in request.headers.items()}
    return Call(_account_name(request), api, request.path, headers, body, len(await request.read()))


async def _complete(api: Api, request: web.Request) -> web.StreamResponse:
    provider, call = request.app[PROVIDER], await _arrival(request, api)
    provider.note(call)
    account = provider.account(call.account)
    try:
        return await send_reply(request, call, account, await provider.serve(call))
    except ProviderError as refusal:
        return await send_error(request, call, account, refusal)
    except ConnectionResetError:  # the proxy has given the call up
        return web.Response(status=499)
    finally:
        call.ended = True


async def _embed(request: web.Request) -> web.StreamResponse:
    provider, call = request.app[PROVIDER], await _arrival(request, "chat")
    provider.note(call)
    account, given = provider.account(call.account), call.body.get("input")
    texts = [str(text) for text in (given if isinstance(given, list) else [given])]
    call.text, call.tokens, call.ended = "\n".join(texts), sum(map(provider.count, texts)), True
    try:
        provider.admit(call)
    except ProviderError as refusal:
        return await send_error(request, call, account, refusal)
    call.status = 200
    account.spend(call.tokens)
    vectors = [[byte / 255 for byte in bytes.fromhex(ownership.digest(text))[:8]] for text in texts]
    reply = {
        "object": "list",
        "model": call.body.get("model"),
        "data": [{"object": "embedding", "index": n, "embedding": vector} for n, vector in enumerate(vectors)],
        "usage": {"prompt_tokens": call.tokens, "total_tokens": call.tokens},
    }
    return web.json_response(reply, headers=quotas.quota_headers(account, "chat"))


async def _count_tokens(api: Api, request: web.Request) -> web.Response:
    call = await _arrival(request, api)
    call.body = {"max_tokens": 2**20} | call.body
    request.app[PROVIDER].account(call.account).token_counts += 1
    request.app[PROVIDER].read(call)
    return web.json_response({"input_tokens": call.tokens})


async def _page(request: web.Request) -> web.Response:
    account = request.app[PROVIDER].account(_account_name(request))
    account.polls.append(request.path)
    if page := account.settings.pages.get(request.path):
        return web.json_response(page.body, status=page.status, headers=page.headers)
    if request.path == "/backend-api/wham/usage":
        return web.json_response(quotas.codex_usage(account))
    raise web.HTTPNotFound


async def _accounts(request: web.Request) -> web.Response:
    provider = request.app[PROVIDER]
    return web.json_response(
        {
            account.name: account.settings.model_dump()
            | {"scripted": len(account.script), "polls": account.polls[-100:], "token_counts": account.token_counts}
            for account in map(provider.account, list(provider.accounts))
        }
    )


async def _change(request: web.Request) -> web.Response:
    for name, fields in TypeAdapter(dict[str, Json]).validate_python(await request.json()).items():
        request.app[PROVIDER].account(name).change(fields)
    return web.json_response({})


async def _script(request: web.Request) -> web.Response:
    script = Script.model_validate(await request.json())
    for name in script.accounts:
        request.app[PROVIDER].account(name).script = script.replies
    return web.json_response({})


async def _calls(request: web.Request) -> web.Response:
    prefix, after = request.query.get("prefix", ""), int(request.query.get("after", 0))
    log = request.app[PROVIDER].log
    return web.json_response([vars(call) for call in log if call.number > after and call.account.startswith(prefix)])
