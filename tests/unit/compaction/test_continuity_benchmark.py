import asyncio
import json
import random

from benchmarks.continuity import measure
from benchmarks.transcripts import Step, ToolUse, read_steps
from tests.support.agent_work import Pi, source
from tests.support.summaries import words


def test_a_session_file_is_read_without_its_unanswered_calls(tmp_path):
    calls = [{"type": "toolCall", "id": id_, "name": "read", "arguments": {"path": id_}} for id_ in "ab"]
    messages = [
        {"role": "user", "content": "Go."},
        {"role": "assistant", "content": [{"type": "text", "text": "Reading."}, *calls]},
        {"role": "toolResult", "toolCallId": "a", "content": [{"type": "text", "text": "one"}]},
    ]
    records = [{"type": "session"}, *({"type": "message", "message": message} for message in messages)]
    (path := tmp_path / "session.jsonl").write_text("\n".join(map(json.dumps, records)))
    assert read_steps(path) == [
        Step("user", "Go."),
        Step("assistant", "Reading.", (ToolUse("read", {"path": "a"}, "one"),)),
    ]


def test_an_agent_that_returns_to_a_file_finds_it_where_truncation_has_lost_it():
    rng = random.Random(0)
    agent = Pi({"a.py": source(rng, 80)})
    agent.read("a.py")
    for n in range(16):
        agent.run("make test", words(900, n))
        line = rng.choice([line for line in agent.files["a.py"].split("\n") if "load" in line])
        agent.edit("a.py", line, line.replace("load", "fetch"))
    kept = asyncio.run(measure(agent.steps, "chat", 4000, start=6000))["kept"]
    assert [kept[name]["ours"] for name in ("user", "newest", "names")] == [1, 1, 1]
    assert kept["edits"]["ours"] > 0.8
    assert kept["edits"]["tail"] == kept["user"]["tail"] == 0
