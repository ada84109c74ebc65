"""A mend is made before LiteLLM translates the request. What really leaves LiteLLM must still meet the dialect."""

import asyncio
import re
from itertools import pairwise

import litellm
import pytest
from aiohttp import web

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.adapting.mends import adapt
from litellm_context_relay.providers.dialects import upstream_api
from litellm_context_relay.replay.cleaning import clean
from litellm_context_relay.wire import read
from tests.support.histories import APIS
from tests.support.mixed_histories import interrupted_loop, open_loop

CALLS = {"chat": litellm.acompletion, "responses": litellm.aresponses, "messages": litellm.anthropic_messages}


def on_the_wire(model, conv, bridged=False):
    """The path and body that a server gets."""
    seen = []

    async def record(request):
        seen.append((request.path, await request.json()))
        return web.json_response({"error": {"message": "Recorded."}}, status=400)

    async def send():
        runner = web.ServerRunner(web.Server(record))
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        to = {"model": model, "api_base": f"http://127.0.0.1:{runner.addresses[0][1]}", "api_key": "x"}
        try:
            await CALLS[conv.api](**conv.body | to | ({"use_chat_completions_api": True} if bridged else {}))
        except Exception:  # LiteLLM's errors share no base of their own
            if not seen:
                raise
        finally:
            await runner.cleanup()

    asyncio.run(send())
    return seen[0]


def account_of(model):
    return Account("a", "coder", model.partition("/")[0], model)


def mended(model, api, body):
    bridged = model.startswith(("openai/", "hosted_vllm/")) and api != "chat"
    conv = clean(read(api, body), {}, account_of(model), "", thorough=False)[0]
    return on_the_wire(model, adapt(conv, account_of(model), bridged=bridged), bridged)[1]


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setattr(litellm, "suppress_debug_info", True)
    monkeypatch.setenv("LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS", "True")


each_api = pytest.mark.parametrize("api", APIS)


@each_api
@pytest.mark.parametrize("model", ["deepseek/deepseek-v4-pro", "openai/kimi-k2.6", "together_ai/moonshotai/Kimi-K2.6"])
def test_every_step_of_a_loop_brings_reasoning_back(model, api):
    messages = mended(model, api, open_loop(api))["messages"]
    steps = [message for message in messages if message.get("tool_calls") or "'tool_use'" in str(message["content"])]
    assert len(steps) == 2 and all(step.get("reasoning_content") or step["content"][0]["thinking"] for step in steps)


@each_api
def test_gemini_behind_openai_gets_no_unsigned_call_in_its_open_loop(api):
    messages = mended("openai/gemini-3.1-pro-preview", api, open_loop(api))["messages"]
    last_user = max(index for index, message in enumerate(messages) if message["role"] == "user")
    firsts = [message["tool_calls"][0] for message in messages[last_user:] if message.get("tool_calls")]
    assert len(firsts) == (2 if api == "chat" else 0) and sum(message["role"] == "tool" for message in messages) == 3
    assert all(call["extra_content"]["google"]["thought_signature"] for call in firsts)


@each_api
def test_litellm_signs_calls_for_gemini_itself(api):
    contents = mended("gemini/gemini-3.1-pro-preview", api, open_loop(api))["contents"]
    steps = [[part for part in content["parts"] if "function_call" in part] for content in contents]
    assert [bool(step[0].get("thoughtSignature")) for step in steps if step] == [True, True]


@each_api
@pytest.mark.parametrize("screenshot", [False, True], ids=["text", "screenshot"])
@pytest.mark.parametrize("model", ["mistral/devstral-latest", "hosted_vllm/mistralai/Ministral-8B-Instruct-2410"])
def test_mistral_gets_short_ids_and_turns_that_alternate(model, api, screenshot):
    messages = mended(model, api, interrupted_loop(api, screenshot=screenshot))["messages"]
    ids = [call["id"] for message in messages for call in message.get("tool_calls") or []]
    assert len(ids) == 3 and all(re.fullmatch("[a-zA-Z0-9]{9}", call_id) for call_id in ids)
    assert ("tool", "user") not in pairwise(message["role"] for message in messages)
    turns = " ".join(each["role"] for each in messages if each["role"] != "tool" and not each.get("tool_calls"))
    assert re.fullmatch("system (user assistant )*user", turns)


@each_api
def test_a_chat_template_gets_one_system_message_and_all_its_text(api):
    messages = mended("openai/qwen3-coder", api, interrupted_loop(api))["messages"]
    assert [index for index, message in enumerate(messages) if message["role"] in ("system", "developer")] == [0]
    assert "RULE-one" in str(messages[0]) and "RULE-two" in str(messages[0]) and "RULE-late" in str(messages[1:])


def test_claude_gets_a_web_search_that_has_no_id_as_text():
    body = open_loop("responses")
    search = {"type": "web_search_call", "status": "completed", "action": {"type": "search", "query": "leap years"}}
    body["input"].insert(-2, search)
    assert "leap years" in str(mended("anthropic/claude-sonnet-4-5", "responses", body)["messages"])


@each_api
@pytest.mark.parametrize(
    "model",
    [
        *("openai/gpt-4.1", "openai/responses/gpt-5.1", "anthropic/claude-sonnet-4-5", "deepseek/deepseek-v4-pro"),
        *("openrouter/qwen/qwen3-coder", "hosted_vllm/qwen3", "mistral/devstral-latest", "zai/glm-4.6", "groq/llama"),
    ],
)
def test_we_know_which_api_litellm_uses(model, api):
    path = on_the_wire(model, read(api, open_loop(api)))[0]
    passed_on = path.endswith("/responses") or (path.endswith("/messages") and api == "messages")
    assert upstream_api(account_of(model), api) == (path.rpartition("/")[2] if passed_on else "chat")
