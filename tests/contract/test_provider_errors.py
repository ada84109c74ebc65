"""LiteLLM rewrites a provider's status and text. The provider's own reply must stay reachable from its exception."""

import asyncio
import json
from dataclasses import replace

import litellm
import pytest
from aiohttp import web

from litellm_context_relay.providers.failures import classify_exception
from tests.support.provider_errors import CASES, NOW

MESSAGES = [{"role": "user", "content": "Is my quota spent?"}]
CALLS = {
    "chat": lambda **to: litellm.acompletion(messages=MESSAGES, **to),
    "responses": lambda **to: litellm.aresponses(input="Is my quota spent?", **to),
    "messages": lambda **to: litellm.anthropic_messages(messages=MESSAGES, max_tokens=9, **to),
}


async def failure_of(call, provider):
    try:
        async for _ in await call:  # some providers are called only when the stream is first read
            pass
    except Exception as error:  # LiteLLM's errors share no base of their own
        return classify_exception(error, provider, NOW)
    pytest.fail("LiteLLM raised nothing")


async def misread(cases, model, api, stream):
    pending = []

    async def refuse(request):
        case = pending[-1]
        text = case.body if isinstance(case.body, str) else json.dumps(case.body)
        return web.Response(text=text, status=case.status, headers=case.headers, content_type="application/json")

    runner = web.ServerRunner(web.Server(refuse))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    to = {"model": model, "api_base": f"http://127.0.0.1:{runner.addresses[0][1]}", "api_key": "x", "max_retries": 0}
    wrong = {}
    try:
        # Newer releases send native Messages calls from Rust, which puts words of its own into an empty error,
        # and reports a 413 as a 400. Such an error is then unexplained, unless its code or wording is known.
        native = api == "messages" and model.startswith("anthropic/")
        for case in [case for case in cases if not native or (case.body and case.status != 413)]:
            pending.append(case)
            found = await failure_of(CALLS[api](stream=stream, **to), case.provider)
            if replace(found, status=case.status) != case.expected:
                wrong[case.name] = found
    finally:
        await runner.cleanup()
    return wrong


@pytest.mark.parametrize(
    ("model", "api", "stream"),
    [
        ("openai/gpt-4.1", "chat", False),
        ("openai/gpt-4.1", "responses", True),
        ("openai/gpt-4.1", "messages", True),
        ("anthropic/claude-sonnet-4-5", "chat", True),
        ("anthropic/claude-sonnet-4-5", "messages", False),
        ("gemini/gemini-2.5-pro", "chat", True),
    ],
)
def test_every_kind_of_error_is_told_apart_through_litellm(model, api, stream, monkeypatch):
    monkeypatch.setattr(litellm, "suppress_debug_info", True)
    monkeypatch.setenv("LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS", "True")
    # Each way through LiteLLM gets one error of every fault and status. The unit tests have all the wordings.
    cases = {(case.fault, case.status, bool(case.headers), type(case.body)): case for case in CASES}
    assert asyncio.run(misread(cases.values(), model, api, stream)) == {}
