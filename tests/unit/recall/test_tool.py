"""When the tool is offered, and how its arguments are read."""

import pytest

from litellm_context_relay.recall.tool import MAX_QUERY, may_offer, read_arguments, with_tool
from litellm_context_relay.wire import read
from tests.support.conversation import READ_TOOL, Conversation
from tests.support.recalling import TOOL


def request(api, **fields):
    return read(api, Conversation("", "", "coder", api, **{"tools": [READ_TOOL[api]]} | fields).user("Go.").body())


@pytest.mark.parametrize(
    ("api", "fields", "offered"),
    [
        ("chat", {}, True),
        ("chat", {"tool_choice": "auto", "n": 1}, True),
        ("messages", {"tool_choice": {"type": "auto", "disable_parallel_tool_use": True}}, True),
        ("responses", {}, True),
        ("chat", {"tools": []}, False),
        ("chat", {"tools": [READ_TOOL["chat"]] * 127}, True),
        ("chat", {"tools": [READ_TOOL["chat"]] * 128}, False),
        ("chat", {"tools": [{"googleSearch": {}}]}, False),
        ("responses", {"tools": [{"type": "web_search"}]}, False),
        ("messages", {"tools": [{"type": "web_search_20250305", "name": "web_search"}]}, False),
        ("chat", {"response_format": {"type": "text"}}, True),
        ("chat", {"response_format": {"type": "json_object"}}, False),
        ("responses", {"text": {"format": {"type": "json_schema", "schema": {}}}}, False),
        ("messages", {"output_config": {"format": {"type": "json_schema", "schema": {}}}}, False),
        ("chat", {"n": 2}, False),
        ("chat", {"tool_choice": "none"}, False),
        ("chat", {"tool_choice": "required"}, False),
        ("chat", {"tool_choice": {"type": "function", "function": {"name": "read_file"}}}, False),
        ("messages", {"tool_choice": {"type": "any"}}, False),
        ("responses", {"tool_choice": {"type": "allowed_tools", "mode": "auto", "tools": []}}, False),
        ("responses", {"background": True}, False),
        ("responses", {"conversation": "conv_1"}, False),
        ("messages", {"tools": [{"name": TOOL, "input_schema": {}}]}, False),
    ],
)
def test_the_tool_is_offered_only_where_the_model_is_free_to_call_it(api, fields, offered):
    assert may_offer(request(api, **fields), chain_is_stored=True) == offered


def test_a_response_that_the_provider_keeps_needs_a_stored_chain():
    assert not may_offer(request("responses"), chain_is_stored=False)
    assert may_offer(request("responses", store=False), chain_is_stored=False)


def test_an_answer_that_the_client_began_is_not_interrupted():
    begun = Conversation("", "", "coder", "messages", tools=[READ_TOOL["messages"]]).user("Go.").assistant("{")
    assert not may_offer(read("messages", begun.body()), chain_is_stored=True)


def test_codexs_tool_item_gets_the_tool_and_the_request_itself_is_not_changed():
    item = {"type": "additional_tools", "role": "developer", "tools": [READ_TOOL["responses"]]}
    conv = read("responses", {"input": [item, {"role": "user", "content": "Go."}], "store": False})
    body = with_tool(conv).body
    assert may_offer(conv, chain_is_stored=False) and "tools" not in body and len(item["tools"]) == 1
    assert [tool["name"] for tool in body["input"][0]["tools"]] == ["read_file", TOOL]


@pytest.mark.parametrize(
    ("arguments", "query", "ref"),
    [
        ('{"query": "a  b\\n", "ref": null}', "a b", ""),
        ('{"ref": 12}', "", "12"),
        ('{"Query": ["a", "b"], "REF": "m3"}', "a b", "m3"),
        ('{"search": "a", "limit": 5}', "a", ""),
        ('{"query": "cut off', "cut off", ""),
        ('"quoted"', "quoted", ""),
        ("bare words", "bare words", ""),
        ('{"query": "a\\ud800"}', "a?", ""),
        ('{"query": "%s"}' % ("x" * 9000), "x" * MAX_QUERY, ""),
        ("", "", ""),
        ("null", "", ""),
        ("{}", "", ""),
    ],
    ids=lambda value: value[:20],
)
def test_arguments_are_read_as_a_model_may_write_them(arguments, query, ref):
    assert read_arguments(arguments) == (query, ref)


@pytest.mark.parametrize("arguments", ["[" * 5000, '{"a":' * 5000, '{"query": ' + "[" * 300 + "]" * 300 + "}"], ids=len)
def test_deep_nesting_is_only_a_poor_query(arguments):
    assert len(read_arguments(arguments)[0]) <= MAX_QUERY
