import copy
import json

import pytest

from litellm_context_relay.wire import add_system_text, lower_output_limit, read, rewrite_item, without_cache_marks
from tests.support.histories import APIS, history, problems

HI = {"role": "user", "content": "Hi"}
MARK = {"cache_control": {"type": "ephemeral"}}
RULES = {"type": "text", "text": "Rules.", **MARK}
NOTES = {"type": "text", "text": "Notes."}
TOOLS = {"type": "additional_tools", "role": "developer", "tools": []}


def system(content, role="system"):
    return {"role": role, "content": content}


@pytest.mark.parametrize(
    ("api", "body", "change"),
    [
        ("chat", {"messages": [HI]}, {"messages": [system("Notes."), HI]}),
        ("chat", {"messages": [system("Rules."), HI]}, {"messages": [system("Rules.\n\nNotes."), HI]}),
        ("chat", {"messages": [system([RULES]), HI]}, {"messages": [system([RULES, NOTES]), HI]}),
        ("messages", {"messages": [HI, system("Later.")]}, {"system": "Notes."}),
        ("messages", {"messages": [HI], "system": [RULES]}, {"system": [RULES, NOTES]}),
        ("responses", {"input": "Hi"}, {"instructions": "Notes."}),
        ("responses", {"input": [system("A")], "instructions": "Rules."}, {"instructions": "Rules.\n\nNotes."}),
        ("responses", {"input": [system("A")], "previous_response_id": "r"}, {"instructions": "Notes."}),
        (
            "responses",
            {"input": [TOOLS, system("Rules.", "developer"), HI]},
            {"input": [TOOLS, system("Rules.\n\nNotes.", "developer"), HI]},
        ),
    ],
)
def test_system_text_goes_inside_the_leading_system_text(api, body, change):
    before = copy.deepcopy(body)
    assert add_system_text(read(api, body), "Notes.").body == before | change and body == before


@pytest.mark.parametrize(("limit", "budget"), [(20_000, 10_000), (10_000, 5000), (1500, 1024), (1024, None)])
def test_a_thinking_budget_stays_under_a_lowered_output_limit(limit, budget):
    body = {"messages": [HI], "max_tokens": 32_000, "thinking": {"type": "enabled", "budget_tokens": 10_000}}
    body["context_management"] = {"edits": [{"type": "clear_thinking_20251015"}]}
    lowered = lower_output_limit(read("messages", body), limit)
    assert (lowered.output_limit, lowered.body.get("thinking", {}).get("budget_tokens")) == (limit, budget)
    assert ("context_management" in lowered.body) == bool(budget)


@pytest.mark.parametrize("fields", [{}, {"max_completion_tokens": 100}, {"max_tokens": "many"}])
def test_an_output_limit_is_never_raised_or_invented(fields):
    conv = read("chat", {"messages": [HI], **fields})
    assert lower_output_limit(conv, 100) is conv


@pytest.mark.parametrize("api", APIS)
def test_rewritten_items_read_back_as_written_and_stay_valid(api):
    for seed in range(25):
        body = history(api, seed, result_words=5)
        before, conv = copy.deepcopy(body), read(api, body)
        assert [rewrite_item(api, item) for item in conv.items] == [item.raw for item in conv.items]
        changes = {"results": {call.id: "masked" for item in conv.items for call in item.calls}, "drop_media": True}
        new = conv.with_items([rewrite_item(api, i, text="new" if i.text else None, **changes) for i in conv.items])
        assert not problems(api, new.body) and body == before
        for old, item in zip(conv.items, new.items, strict=True):
            assert (item.role, item.blobs, item.attachments, "new" in item.text) == (
                old.role,
                old.blobs,
                (),
                bool(old.text),
            )
            assert [result.text for result in item.results] == ["masked"] * len(old.results)
            assert item.calls == old.calls


def test_a_rewrite_keeps_unknown_fields_blocks_media_and_the_cache_mark():
    novel, image = {"type": "novel", "x": 1}, {"type": "image", "source": {"type": "url", "url": "u"}}
    result = {"type": "tool_result", "tool_use_id": "t", "content": [NOTES, image], "y": 2}
    raw = {"role": "user", "z": 3, "content": [result, NOTES, novel, RULES]}
    new = rewrite_item("messages", read("messages", {"messages": [raw]}).items[0], text="T", results={"t": "R"})
    blocks = [result | {"content": [NOTES | {"text": "R"}, image]}, RULES | {"text": "T"}, novel]
    assert new == raw | {"content": blocks}


def test_cache_marks_are_removed_but_a_tools_input_is_not_touched():
    call = {"type": "tool_use", "input": MARK}
    raw = {"role": "user", "content": [call | MARK, {"type": "tool_result", "content": [RULES], **MARK}], **MARK}
    bare = without_cache_marks(raw)
    assert bare["content"][0] == call and json.dumps(bare).count("cache_control") == 1


def test_a_dropped_picture_leaves_its_cache_mark():
    image = {"type": "image", "source": {"type": "url", "url": "u"}, **MARK}
    raw = {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "t", "content": [image]}]}
    new = rewrite_item("messages", read("messages", {"messages": [raw]}).items[0], drop_media=True)
    assert new["content"][0]["content"] == [{"type": "text", "text": "[attachment removed]", **MARK}]
