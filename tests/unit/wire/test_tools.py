import copy

import pytest

from litellm_context_relay.wire import read
from litellm_context_relay.wire.tools import tool_definitions, with_short_descriptions

LONG, SHORT = "Opens a file. " + "and more " * 50, "Opens a file. […]"
USER = {"role": "user", "content": "Go."}


def schema(about):
    """One parameter is itself called `description`, another `default`, and a default value holds a description."""
    properties = {
        "description": {"type": "string", "description": about},
        "default": {"type": "array", "items": {"anyOf": [{"description": about, "enum": [LONG]}]}},
        "options": {"type": "object", "default": {"description": LONG}},
    }
    return {"type": "object", "properties": properties, "required": ["description"]}


def bodies(about):
    tool = {"name": "open", "description": about, "parameters": schema(about)}
    namespace = {"type": "namespace", "name": "files", "description": about, "tools": [{"type": "function", **tool}]}
    return [
        ("chat", {"messages": [USER], "tools": [{"type": "function", "function": tool}]}),
        ("chat", {"messages": [USER], "functions": [tool]}),
        ("messages", {"messages": [USER], "system": LONG, "tools": [tool, {"type": "web_search_20250305"}]}),
        ("responses", {"input": [USER], "tools": [{"type": "function", **tool}]}),
        ("responses", {"input": [{"type": "additional_tools", "role": "developer", "tools": [namespace]}, USER]}),
    ]


@pytest.mark.parametrize(("whole", "cut"), list(zip(bodies(LONG), bodies(SHORT), strict=True)))
def test_only_descriptions_are_cut_and_the_original_keeps_them(whole, cut):
    conv = read(whole[0], copy.deepcopy(whole[1]))
    assert with_short_descriptions(conv, 100).body == cut[1]
    assert conv.body == whole[1] and tool_definitions(conv)["open"]["description"] == LONG


@pytest.mark.parametrize(
    ("about", "opening"),
    [
        ("Short enough.", "Short enough."),
        ("One. Two.\nThree is far too long", "One. Two. […]"),
        ("no sentence ends in all these words", "no sentence ends in […]"),
        ("打开文件。" + "很长" * 20, "打开文件。 […]"),
        ("x" * 40, "x" * 20 + " […]"),
    ],
)
def test_a_description_is_cut_after_a_sentence_or_else_a_word(about, opening):
    conv = read("messages", {"messages": [USER], "tools": [{"name": "open", "description": about}]})
    assert with_short_descriptions(conv, 20).body["tools"][0]["description"] == opening


@pytest.mark.parametrize("tools", [None, "text", [1, None, {"description": 5, "function": [], "tools": "x"}]])
def test_malformed_tools_pass_through(tools):
    conv = read("chat", {"messages": [USER], "tools": tools})
    assert (with_short_descriptions(conv, 20).body, tool_definitions(conv)) == (conv.body, {})
