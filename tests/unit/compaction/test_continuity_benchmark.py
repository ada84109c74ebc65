import asyncio
import gzip
import json
import random

import pytest

from benchmarks.continuity import measure
from benchmarks.recordings import read_steps
from benchmarks.transcripts import Step, ToolUse
from tests.support.agent_work import AGENTS, source
from tests.support.summaries import words


def pi_records():
    calls = [{"type": "toolCall", "id": id_, "name": "read", "arguments": {"path": id_}} for id_ in "abc"]
    messages = [
        {"role": "user", "content": "Go."},
        {"role": "assistant", "content": [{"type": "text", "text": "Reading."}, *calls]},
        *({"role": "toolResult", "toolCallId": id_, "content": [{"type": "text", "text": id_ * 2}]} for id_ in "ab"),
        {"role": "assistant", "content": [{"type": "thinking", "thinking": "hm"}, {"type": "text", "text": "Done."}]},
    ]
    return [{"type": "session"}, *({"type": "message", "message": message} for message in messages)]


def claude_records():
    def record(role, block, answer=None, **flags):
        return {"type": role, "message": {"id": answer, "role": role, "content": [block]}, **flags}

    def call(id_):
        return record("assistant", {"type": "tool_use", "id": id_, "name": "read", "input": {"path": id_}}, "msg_1")

    def result(id_):
        return record("user", {"type": "tool_result", "tool_use_id": id_, "content": id_ * 2})

    return [
        {"type": "file-history-snapshot"},
        record("user", {"type": "text", "text": "A caveat."}, isMeta=True),
        record("user", {"type": "text", "text": "<system-reminder>Rules.</system-reminder>Go."}),
        record("assistant", {"type": "text", "text": "Reading."}, "msg_1"),
        *(call("a"), result("a"), call("b"), result("b"), call("c")),
        record("assistant", {"type": "text", "text": "A sub-agent speaks."}, "msg_2", isSidechain=True),
        record("user", {"type": "text", "text": "The summary so far."}, isCompactSummary=True),
        record("assistant", {"type": "text", "text": "Done."}, "msg_3"),
    ]


def codex_records():
    def message(role, text):
        return {"type": "message", "role": role, "content": [{"type": "input_text", "text": text}]}

    items = [
        message("developer", "Permissions."),
        message("user", "<environment_context>A folder.</environment_context>"),
        message("user", "Go."),
        {"type": "reasoning", "summary": [], "encrypted_content": "gAAAA"},
        message("assistant", "Reading."),
        *({"type": "function_call", "call_id": c, "name": "read", "arguments": json.dumps({"path": c})} for c in "abc"),
        *({"type": "function_call_output", "call_id": id_, "output": id_ * 2} for id_ in "ab"),
        message("assistant", "Done."),
    ]
    event = {"type": "event_msg", "payload": {"type": "user_message", "message": "Go."}}
    return [{"type": "session_meta"}, event, *({"type": "response_item", "payload": item} for item in items)]


@pytest.mark.parametrize("records", [pi_records, claude_records, codex_records])
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_a_session_file_is_read_as_its_main_thread_without_unanswered_calls(tmp_path, records, packed):
    text = "\n".join([*map(json.dumps, records()), '{"type": "half a li'])
    (path := tmp_path / "session").write_bytes(packed(text.encode()))
    assert read_steps(path) == [
        Step("user", "Go."),
        Step("assistant", "Reading.", tuple(ToolUse("read", {"path": id_}, id_ * 2) for id_ in "ab")),
        Step("assistant", "Done."),
    ]


@pytest.mark.parametrize("text", ["", "plain text", '{"type": "user"}', '[{"text": 1}]'])
def test_another_file_is_refused_with_a_reason(tmp_path, text):
    (path := tmp_path / "session").write_text(text)
    with pytest.raises(ValueError, match=r"no messages|unknown shape"):
        read_steps(path)


@pytest.mark.parametrize("kind", AGENTS)
def test_an_agent_that_returns_to_a_file_finds_it_where_truncation_has_lost_it(kind):
    rng = random.Random(0)
    agent = kind({"a.py": source(rng, 80)})
    agent.read("a.py")
    for n in range(16):
        agent.run("make test", words(900, n))
        line = rng.choice([line for line in agent.files["a.py"].split("\n") if "load" in line])
        agent.edit("a.py", line, line.replace("load", "fetch"))
    kept = asyncio.run(measure(agent.steps, "chat", 4000, start=6000))["kept"]
    assert [kept[name]["ours"] for name in ("user", "newest", "names")] == [1, 1, 1]
    assert kept["edits"]["ours"] > 0.7
    assert kept["edits"]["tail"] < 0.3 and kept["user"]["tail"] == 0
