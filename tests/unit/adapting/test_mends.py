import copy
import json

import pytest

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.adapting.mends import adapt
from litellm_context_relay.adapting.tool_calls import NO_REASONING
from litellm_context_relay.providers.dialects import Quirk, keeps_responses, quirks_of
from litellm_context_relay.wire import read
from tests.support.histories import APIS, history, problems
from tests.support.mixed_histories import interrupted_loop, open_loop, request, step

HI = {"role": "user", "content": "Hi"}
STRICT = ["deepseek/deepseek-v4-pro", "openai/gemini-3-pro", "mistral/devstral", "ollama_chat/qwen3", "openai/gemma-3"]
each_api = pytest.mark.parametrize("api", APIS)


def account(model, **more):
    return Account("a", "coder", model.partition("/")[0], model, **more)


def said(conv):
    return [part for item in conv.items for part in (*item.calls, *item.results)]


@pytest.mark.parametrize(
    ("quirk", "having", "lacking"),
    [
        (
            Quirk.REASONING_WITH_CALLS,
            [
                "openai/DeepSeek-V4",
                "openrouter/moonshotai/kimi-k3",
                "deepseek/any",
                "azure_ai/Kimi-K2.5",
                "openai/k3",
                "moonshot/k3-256k",
            ],
            ["groq/moonshotai/kimi-k2", "hosted_vllm/DeepSeek-R1-Distill-Qwen-7B", "openai/gpt-5.5", "openai/grok3"],
        ),
        (
            Quirk.SIGNED_CALLS,
            ["openai/gemini-3.1-pro", "openrouter/google/gemini-4", "openai/gemini-flash-latest"],
            ["openai/gemini-2.5-pro", "gemini/gemini-3-pro", "vertex_ai/gemini-3-pro"],
        ),
        (
            Quirk.ALTERNATING_TURNS,
            ["mistral/any", "openai/Devstral-Small", "bedrock/mistral.large", "ollama/mixtral", "ollama/gemma3"],
            ["openai/orchestral", "ollama/gemma4"],
        ),
        (Quirk.ONE_SYSTEM_MESSAGE, ["openai/qwen3", "hosted_vllm/any", "groq/llama-4"], ["ollama/phi", "openai/o3"]),
        (Quirk.UNIQUE_CALL_IDS, ["anthropic/any", "openai/claude-opus-5", "bedrock/anthropic.claude-5"], ["xai/grok"]),
    ],
)
def test_a_dialect_goes_by_the_models_family_under_any_prefix(quirk, having, lacking):
    assert [model for model in having + lacking if quirk in quirks_of(account(model))] == having


@pytest.mark.parametrize(
    ("target", "keeps"),
    [
        (account("openai/gpt-5.5"), True),
        (account("azure/any"), True),
        (account("openai/gpt-5.5", chat_bridge=True), False),
        (account("openai/openai/gpt-5.5", api_base="https://openrouter.ai/api/v1"), False),
        *((account(model), False) for model in ("openrouter/openai/gpt-5.5", "hosted_vllm/any", "openai/qwen3")),
        *((account(model), False) for model in ("chatgpt/gpt-5.5", "anthropic/claude-5", "zai/any")),
    ],
)
def test_only_some_accounts_store_responses(target, keeps):
    assert keeps_responses(target) is keeps


@each_api
@pytest.mark.parametrize("model", ["openai/gpt-5.5", "anthropic/claude-sonnet-4-5", "gemini/gemini-3-pro", "xai/grok"])
def test_a_model_without_such_rules_gets_the_request_itself(api, model):
    conv = read(api, interrupted_loop(api, screenshot=True))
    assert adapt(conv, account(model)) is conv


@each_api
@pytest.mark.parametrize("model", STRICT)
def test_a_history_that_meets_the_rules_is_left_as_it_is(api, model):
    conv = read(api, request(api, [HI, {"role": "assistant", "content": "Hello."}, HI]))
    assert adapt(conv, account(model), bridged=True) is conv


@each_api
@pytest.mark.parametrize("model", STRICT)
def test_a_mend_keeps_a_history_valid_and_whole_and_needs_no_second_pass(api, model):
    for seed in range(20):
        body = history(api, seed, result_words=5, words=8)
        before, conv = copy.deepcopy(body), read(api, body)
        new = adapt(conv, account(model), bridged=True)
        assert not problems(api, new.body) and body == before and said(new) == said(conv)
        text = json.dumps(new.body, ensure_ascii=False)
        assert all(
            json.dumps(item.text, ensure_ascii=False)[1:20] in text for item in conv.items if len(item.text) > 20
        )
        assert adapt(new, account(model), bridged=True) is new


@each_api
@pytest.mark.parametrize("model", STRICT)
def test_what_was_mended_reads_the_same_on_the_next_turn(api, model):
    field = "input" if api == "responses" else "messages"
    first = interrupted_loop(api, screenshot=True)
    later = first | {field: [*first[field], *step(api, "More.", {"call_9": "ok"}), HI]}
    old, new = (adapt(read(api, body), account(model), bridged=True).body for body in (first, later))
    assert new | {field: new[field][: len(old[field])]} == old


def test_a_models_own_reasoning_and_signature_are_kept():
    body = open_loop("chat")
    body["messages"][2]["provider_specific_fields"] = {"reasoning_content": "Mine."}
    body["messages"][2]["tool_calls"][0]["extra_content"] = {"google": {"thought_signature": "MINE"}}
    thoughts = adapt(read("chat", body), account("deepseek/deepseek-v4-pro")).body["messages"]
    assert [each["reasoning_content"] for each in thoughts if each.get("tool_calls")] == ["Mine.", NO_REASONING]
    assert adapt(read("chat", body), account("openai/gemini-3-pro")).body["messages"][2] == body["messages"][2]


def test_no_reasoning_is_made_up_when_thinking_is_off():
    conv = read("chat", open_loop("chat") | {"thinking": {"type": "disabled"}})
    assert adapt(conv, account("deepseek/deepseek-v4-pro")) is conv


def test_a_late_system_message_does_not_part_a_call_from_its_result():
    call, result = step("chat", None, {"call_1": "ok"})
    conv = read("chat", request("chat", [HI, call, {"role": "system", "content": "Late."}, result]))
    new = adapt(conv, account("hosted_vllm/any"))
    assert [item.role for item in new.items] == ["system", "user", "assistant", "tool", "user"]


def test_any_model_behind_the_chat_bridge_gets_one_system_message():
    conv = read("responses", interrupted_loop("responses"))
    assert adapt(conv, account("openai/local")) is conv
    for new in (adapt(conv, account("openai/local"), bridged=True), adapt(conv, account("openai/x", chat_bridge=True))):
        assert [item.text for item in new.items if item.role == "system"] == ["RULE-one\n\nRULE-two"]


@pytest.mark.parametrize(
    ("model", "fields", "stays"),
    [("openai/gpt-5.5", {}, True), ("anthropic/claude-5", {"id": "ws_1"}, True), ("anthropic/claude-5", {}, False)],
)
def test_a_search_call_becomes_text_only_where_it_would_be_refused(model, fields, stays):
    search = {"type": "web_search_call", "status": "completed", "action": {"type": "search", "query": "dates"}} | fields
    new = adapt(read("responses", {"input": [HI, search, HI]}), account(model))
    assert new.items[1].raw is search if stays else new.items[1].text == "[Web search: dates]"
