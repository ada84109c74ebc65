import copy
import json

import pytest

from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.wire import ToolCall, ToolResult, read, user_item
from litellm_context_relay.wire.values import MAX_CHARACTERS, MAX_ITEMS
from tests.support.histories import APIS, history, problems, raw_items

each_api = pytest.mark.parametrize("api", APIS)
MARK = {"cache_control": {"type": "ephemeral"}}
PIXELS = "iVBORw0KGgo" * 50_000


def user(content):
    return {"role": "user", "content": content}


def text(words, **more):
    return {"type": "text", "text": words, **more}


def of(api, *items, **fields):
    return read(api, {"input" if api == "responses" else "messages": list(items), **fields})


@each_api
def test_every_cut_leaves_a_valid_history_and_every_user_turn_is_one(api):
    for seed in range(40):
        body = history(api, seed, result_words=5)
        conv, raws = read(api, body), raw_items(api, body)
        assert not problems(api, body)
        for cut in conv.cuts():
            assert not problems(api, conv.with_items([*raws[: conv.lead], user_item(api, "Notes."), *raws[cut:]]).body)
        assert {i for i, item in enumerate(conv.items) if item.role == "user" and i > conv.lead} <= set(conv.cuts())
        assert conv.items[conv.last_typed].text.startswith("FACT-5")


@each_api
def test_a_prefix_digest_depends_on_that_prefix_alone(api):
    body = history(api, 3, open_loop=True)
    whole = read(api, body)
    counts = range(whole.lead + 1, len(whole.items) + 1)
    assert whole.in_tool_loop and whole.prefix(whole.lead) == ""
    assert len({whole.prefix(n) for n in counts}) == len(counts)
    for n in counts:
        assert whole.with_items(copy.deepcopy(raw_items(api, body)[:n])).prefix(n) == whole.prefix(n)


def test_a_moving_cache_mark_and_a_new_billing_line_change_no_digest():
    def request(billing, content):
        return of("messages", user(content), system=[text(f"x-anthropic-billing-header: {billing}"), text("Be brief.")])

    before, after = request("a", [text("Hi", **MARK)]), request("b", "Hi")
    assert (before.prefix(1), before.system_digest) == (after.prefix(1), after.system_digest)
    assert before.marks_cache and not after.marks_cache


def test_a_new_system_prompt_changes_the_system_digest_alone():
    monday, tuesday = (of("chat", {"role": "system", "content": day}, user("Hi")) for day in ("Monday", "Tuesday"))
    assert monday.prefix(2) == tuesday.prefix(2) and monday.system_digest != tuesday.system_digest
    assert of("chat", user("Hi")).system_digest == ""


def test_ids_and_reasoning_blobs_are_not_in_a_digest_but_a_compaction_blob_is():
    def digests(kind):
        return {of("responses", {"type": kind, "id": blob, "encrypted_content": blob}).digest(0) for blob in "ab"}

    assert (len(digests("reasoning")), len(digests("compaction"))) == (1, 2)


def test_codex_items_are_understood():
    conv = of(
        "responses",
        {"type": "additional_tools", "tools": [{"type": "custom", "name": "exec"}]},
        {"role": "developer", "content": "Rules."},
        user([{"type": "input_text", "text": "<environment_context>/repo</environment_context>"}]),
        {"type": "agent_message", "content": [{"type": "input_text", "text": "Fix it."}]},
        {"type": "custom_tool_call", "call_id": "c", "name": "exec", "input": "ls"},
        {"type": "custom_tool_call_output", "call_id": "c", "output": [{"type": "input_text", "text": "a.py"}]},
        {"type": "compaction_trigger"},
    )
    assert (conv.lead, conv.last_typed, conv.in_tool_loop, conv.needs) == (3, 3, True, {"tools"})
    assert conv.items[4].calls == (ToolCall("c", "exec", "ls"),) and conv.items[5].results == (ToolResult("c", "a.py"),)


@pytest.mark.parametrize(("words", "typed"), [("<system-reminder>Note.</system-reminder>\n", 0), ("Stop that.", 2)])
def test_text_beside_tool_results_is_typed_unless_it_is_a_clients_notice(words, typed):
    call = {"role": "assistant", "content": [{"type": "tool_use", "id": "t", "name": "run", "input": {}}]}
    result = {"type": "tool_result", "tool_use_id": "t", "content": "No.", "is_error": True}
    conv = of("messages", user("Go."), call, user([result, text(words)]), {"role": "system", "content": "Later."})
    assert (conv.last_typed, conv.in_tool_loop, conv.items[2].results) == (typed, True, (ToolResult("t", "No.", True),))


def test_legacy_function_calls_stay_with_their_results():
    call = {"role": "assistant", "function_call": {"name": "run", "arguments": "{}"}}
    result = {"role": "function", "name": "run", "content": "ok"}
    conv = of("chat", user("Go."), call, result, call, result, functions=[{"name": "run"}])
    assert conv.cuts() == [1, 3] and conv.needs == {"tools"}


def test_a_paused_server_tool_is_not_cut_and_its_ciphertext_is_not_counted():
    found = {"type": "web_search_result", "title": "A page", "encrypted_content": PIXELS}
    use = {"role": "assistant", "content": [{"type": "server_tool_use", "id": "s", "input": {"query": "q"}}]}
    result = {"role": "assistant", "content": [{"type": "web_search_tool_result", "content": [found]}]}
    conv = of("messages", user("Go."), use, result, user("More."))
    assert conv.cuts() == [1, 3] and "A page" in conv.items[2].extra and conv.total(load_tokens()) < 100


@pytest.mark.parametrize(
    ("api", "item", "need"),
    [
        ("chat", user([{"type": "image_url", "image_url": {"url": f"data:image/png;base64,{PIXELS}"}}]), "images"),
        ("chat", user([{"type": "input_audio", "input_audio": {"data": PIXELS}}]), "audio"),
        ("chat", user([{"type": "file", "file": {"file_data": PIXELS}}]), "files"),
        ("chat", user([{"type": "novel", "novel": {"url": f"data:video/mp4;base64,{PIXELS}"}}]), "files"),
        ("responses", user([{"type": "input_file", "file_data": PIXELS}]), "files"),
        ("responses", {"type": "image_generation_call", "result": PIXELS}, "images"),
        (
            "responses",
            {"type": "computer_call_output", "output": {"type": "computer_screenshot", "image_url": PIXELS}},
            "images",
        ),
        (
            "messages",
            user([{"type": "tool_result", "content": [{"type": "image", "source": {"data": PIXELS}}]}]),
            "images",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_media_has_a_bounded_cost_and_tells_histories_apart(api, item, need):
    conv, other = of(api, item), of(api, json.loads(json.dumps(item).replace("iVB", "xVB", 1)))
    assert conv.needs == {need} and 1000 < conv.total(load_tokens()) < 4000 and conv.digest(0) != other.digest(0)


def test_a_text_document_counts_as_text():
    conv = of("messages", user([{"type": "document", "source": {"type": "text", "data": "word " * 9000}}]))
    assert conv.total(load_tokens()) > 9000 and not conv.needs


def test_the_fields_say_what_a_request_needs():
    schema = {"type": "json_schema", "schema": {"type": "object"}}
    assert of("responses", text={"format": schema}, reasoning={"effort": "low"}).needs == {"schema", "reasoning"}
    assert not of("chat", reasoning_effort="none", response_format={"type": "json_object"}, tools=[]).needs
    assert of("messages", thinking={"type": "adaptive"}).signed_thinking
    assert not of("messages", thinking={"type": "disabled"}).signed_thinking


def test_a_string_input_stays_a_string_until_its_items_are_edited():
    body = {"input": "Hi", "logger": object(), "user": None}
    conv = read("responses", body)
    assert conv.body is body and [item.text for item in conv.items] == ["Hi"]
    assert conv.with_fields(logger=None, store=False).body == {"input": "Hi", "user": None, "store": False}
    assert conv.with_items([conv.items[0].raw]).items[0] is conv.items[0]


def test_lone_surrogates_and_huge_numbers_are_read():
    call = {"type": "tool_use", "id": "t", "name": "run", "input": {"text": "\ud83d", "n": 10**30}}
    conv = of("messages", user("\udc00"), {"role": "assistant", "content": [call]})
    assert json.loads(conv.items[1].calls[0].arguments) == call["input"] and conv.prefix(2)


def test_requests_past_the_limits_are_unreadable():
    nested = []
    for _ in range(5000):
        nested = [nested]
    for body, cause in [
        ({"messages": [user("x")] * (MAX_ITEMS + 1)}, "items"),
        ({"messages": [user("x" * (MAX_CHARACTERS // 64))] * 65}, "characters"),
        ({"messages": [], "tools": nested}, "nested"),
        ({"messages": [user([{"type": "novel", "value": nested}])]}, "nested"),
        ({"messages": "Hi"}, "not a list"),
    ]:
        with pytest.raises(UnreadableRequest, match=cause):
            read("chat", body)


def test_a_history_of_two_million_tokens_is_read():
    conv = of("chat", *[user("word " * 100)] * 20_000)
    assert conv.total(load_tokens()) > 2_000_000 and len(conv.cuts()) == 19_999 and conv.prefix(20_000)


LONG_TOOL = {"name": "search", "description": "word " * 5000}
DEFERRED = LONG_TOOL | {"defer_loading": True}


@pytest.mark.parametrize(
    ("api", "deferred", "loaded"),
    [
        ("messages", DEFERRED, LONG_TOOL),
        ("chat", {"function": DEFERRED}, {"function": LONG_TOOL}),
        ("responses", {"type": "namespace", "tools": [DEFERRED]}, {"type": "namespace", "tools": [LONG_TOOL]}),
    ],
)
def test_deferred_tools_are_needed_but_not_counted(api, deferred, loaded):
    conv = of(api, tools=[deferred])
    assert conv.needs == {"tools"} and conv.total(load_tokens()) < 50 < 5000 < of(api, tools=[loaded]).total(
        load_tokens()
    )


@pytest.mark.parametrize(
    ("fields", "asks"),
    [
        ({}, False),
        ({"truncation": "disabled", "transforms": []}, False),
        ({"truncation": "auto"}, True),
        ({"context_management": {"edits": [{"type": "clear_tool_uses_20250919"}]}}, True),
        ({"extra_body": {"transforms": ["middle-out"]}}, True),
        ({"truncate_prompt_tokens": 4000}, True),
    ],
)
def test_a_request_may_let_the_provider_shorten_it(fields, asks):
    assert of("responses", **fields).asks_for_truncation is asks
