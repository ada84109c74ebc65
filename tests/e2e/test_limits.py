"""Requests past the limits of our own work, and malformed ones."""

import json

import pytest

from litellm_context_relay.wire.values import MAX_ITEMS, MAX_NESTING
from tests.support.conversation import PATHS, prose
from tests.support.rig import ALICE, Account, combo, eventually, every_api

USER = {"role": "user", "content": "Hello."}
BESIDE_STOCK = combo(a=Account(), plain=Account(group="plain"))


def post(rig, model, history, headers=None, **fields):
    """As raw JSON, since the SDKs refuse to send some of these."""
    body = {"model": model, "input" if rig.api == "responses" else "messages": history}
    body |= {"max_tokens": 64} if rig.api == "messages" else {}
    sent = {"authorization": f"Bearer {ALICE}", "content-type": "application/json", **(headers or {})}
    return rig.http.post(rig.url() + PATHS[rig.api], content=json.dumps(body | fields), headers=sent)


def assert_as_stock(rig, case, history, **options):
    """The same status, and the same request upstream, with no fault of ours."""
    outcomes = []
    for model in (f"{rig.name}-plain", rig.name):
        seen = len(rig.calls())
        reply = post(rig, model, history, num_retries=0, **options)
        outcomes.append((reply.status_code, [call.body for call in rig.calls()[seen:]]))
    if (rig.api, case) == ("chat", "thinking"):  # LiteLLM refuses a wish for reasoning here, and the relay drops it
        assert outcomes == [(400, []), (200, [{"model": "gpt-4.1", "messages": [USER]}])]
        assert reply.headers["x-context-relay-action"] == "adapted"
    else:
        assert outcomes[0] == outcomes[1], case
    assert "degraded" not in reply.headers.get("x-context-relay-action", ""), case
    return reply


def nested(levels):
    value = {}
    for _ in range(levels):
        value = {"properties": value}
    return value


HISTORIES = {
    "null": None,
    "a number": 7,
    "an object": USER,
    "a string": "Hello.",
    "empty": [],
    "items that are no objects": ["Hello.", 7, None],
    "no role": [{"content": "Hello."}],
    "odd roles": [{"role": "wizard", "content": "Hello."}, {"role": ["user"], "content": "Hello."}, USER],
    "null content": [{"role": "user", "content": None}, {"role": "assistant", "content": None}, USER],
    "content of odd types": [{"role": "user", "content": 7}, {"role": "user", "content": {"text": "Hello."}}],
    "odd blocks": [{"role": "user", "content": [None, "Hello.", {"type": 7}, {"type": "text", "text": None}]}],
    "odd tool calls": [USER, {"role": "assistant", "tool_calls": [7, {"id": None, "function": []}]}, USER],
    "a lone surrogate": [{"role": "user", "content": "Half an emoji: \ud83d"}],
    "special tokens": [{"role": "user", "content": "<|endoftext|> \x00 <|im_start|>"}],
}
FIELDS = {
    "tools": {"tools": "read_file"},
    "odd tools": {"tools": [None, 7, {"function": None}]},
    "output limit": {"max_tokens": "many", "max_output_tokens": -1},
    "system text": {"system": 7, "instructions": ["Be brief."]},
    "chain": {"previous_response_id": 7},
    "session": {"litellm_session_id": ["main"], "prompt_cache_key": {"a": 1}, "client_metadata": "main"},
    "thinking": {"thinking": "yes", "reasoning": 7},
    "nesting": {"tools": [{"type": "function", "name": "f", "parameters": nested(MAX_NESTING + 60)}]},
}


@every_api
@BESIDE_STOCK
def test_a_malformed_request_gets_what_stock_litellm_gives_and_counts_against_no_account(rig):
    cases = [(case, history, {}) for case, history in HISTORIES.items()]
    for case, history, fields in cases + [(case, [USER], fields) for case, fields in FIELDS.items()]:
        assert_as_stock(rig, case, history, **fields)
        assert not any(json.loads(rig.redis.get(key))["fault"] for key in rig.redis_keys("cooldown")), case


@BESIDE_STOCK
@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"headers": {"x-context-relay-session": "x" * 30_000}}, id="huge"),
        pytest.param({"headers": {"x-context-relay-session": b"\xff\xfe {*} \x7e"}}, id="not-utf-8"),
        pytest.param({"prompt_cache_key": "y" * 1_000_000}, id="huge-in-body"),
        pytest.param({"prompt_cache_key": "a\r\nx-injected: 1\x00\x1b[2J"}, id="control-characters"),
    ],
)
def test_an_odd_session_id_is_served_and_makes_only_plain_keys(rig, options):
    rig.set("a", used=0.9)
    reply = assert_as_stock(rig, "session", [USER, {"role": "assistant", "content": "Yes."}, USER], **options)
    assert reply.status_code == 200 and "x-injected" not in reply.headers
    eventually(rig.handoffs)
    assert all(len(key) < 200 and key.isascii() and key.isprintable() for key in rig.redis_keys())


TOO_MANY = [{"role": "user", "content": "x"}] * (MAX_ITEMS + 1)


@combo(a=Account(window=1_000_000))
def test_a_history_with_too_many_items_is_sent_as_it_is_where_it_fits(rig):
    assert post(rig, rig.name, TOO_MANY).status_code == 200 and rig.last().body["messages"] == TOO_MANY


@combo(a=Account(window=32_000), b=Account(window=64_000))
def test_a_history_with_too_many_items_that_fits_nowhere_is_refused_with_no_call(rig):
    reply = post(rig, rig.name, TOO_MANY)
    assert reply.status_code == 400 and "prompt is too long" in reply.text and not rig.log()


@every_api
@combo(a=Account(window=2000), b=Account(window=4000))
def test_a_request_nested_too_deeply_that_fits_nowhere_is_refused_with_no_summary_call(rig):
    tool = {"name": "f", "input_schema" if rig.api == "messages" else "parameters": nested(MAX_NESTING + 60)}
    tool = {"chat": {"type": "function", "function": tool}, "responses": tool | {"type": "function"}}.get(rig.api, tool)
    reply = post(rig, rig.name, [USER, {"role": "assistant", "content": prose(6000)}, USER], tools=[tool])
    assert reply.status_code == 400 and not rig.summaries() and rig.tried() == "a b"
    providers_words = {
        "chat": "maximum context length is 4000 tokens",
        "responses": "Your input exceeds the context window",
        "messages": "tokens > 4000 maximum",
    }
    assert providers_words[rig.api] in reply.json()["error"]["message"]
    assert rig.conversation().say().account == "a"


@combo(a=Account())
def test_a_full_garbage_collection_passes_over_most_of_the_heap(rig):
    heap = rig.http.get(f"{rig.url()}/test/heap").json()
    assert heap["skipped"] > heap["scanned"] > 0
