"""Reads a recorded session as steps. The format is told from the content, and any file may be gzipped.

It takes the session files of pi, Claude Code and Codex. For another client, write a JSON list of turns, each either
`{"user": text}` or `{"text": text, "tools": [name], "arguments": [object], "results": [text]}`.

Only the main thread is read, without reasoning, pictures or the client's own summaries. Calls that never got a result
are left out, as the clients leave them out of their requests.
"""

import gzip
import json
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.transcripts import Step, ToolUse
from litellm_context_relay.core.errors import UnreadableRequest
from litellm_context_relay.summary.arguments import arguments_of
from litellm_context_relay.wire import ToolCall, read, typed_text

CLIENT_NOTICES = ("# AGENTS.md instructions", "<user_instructions>", "<command-", "<local-command-", "<skill>")


@dataclass
class Message:
    """One record of a session file. A client may write one answer of the model as several, which share an `answer`."""

    role: str
    text: str = ""
    calls: list[ToolCall] = field(default_factory=list)
    results: dict[str, str] = field(default_factory=dict)
    answer: object = None


def read_steps(path):
    """Raises OSError or ValueError."""
    data = Path(path).read_bytes()
    text = (gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).decode()
    try:
        if text.lstrip().startswith("["):
            return [step_of(turn) for turn in json.loads(text)]
        # A session that is still being written may end in half a line.
        lines = [line for line in text.split("\n") if line.rstrip().endswith("}")]
        steps = steps_of([message for line in lines if (message := message_of(json.loads(line)))])
    except (KeyError, TypeError, AttributeError, UnreadableRequest) as error:
        raise ValueError(f"a record has an unknown shape ({error!r})") from error
    if not steps:
        raise ValueError("it holds no messages of pi, Claude Code or Codex")
    return steps


def step_of(turn):
    if "user" in turn:
        return Step("user", turn["user"])
    return Step("assistant", turn["text"], tuple(map(ToolUse, turn["tools"], turn["arguments"], turn["results"])))


def message_of(record):
    kind = record.get("type")
    if kind == "response_item":
        return from_item(read("responses", {"input": [record["payload"]]}).items[0])
    if kind in ("user", "assistant") and not any(map(record.get, ("isSidechain", "isMeta", "isCompactSummary"))):
        return from_item(read("messages", {"messages": [record["message"]]}).items[0], record["message"].get("id"))
    return from_pi(record["message"]) if kind == "message" and "message" in record else None


def from_item(item, answer=None):
    """Codex and Claude Code record the items of their APIs."""
    text = item.text if item.role == "assistant" else typed_text(item)
    if item.role == "system" or (item.role == "user" and text.startswith(CLIENT_NOTICES)):
        return None
    role = "assistant" if item.role == "assistant" else "user"
    return Message(role, text, list(item.calls), {result.call_id: result.text for result in item.results}, answer)


def from_pi(message):
    content = message.get("content", "")
    parts = content if isinstance(content, list) else [{"type": "text", "text": content}]
    text = "\n".join(part["text"] for part in parts if part["type"] == "text")
    if message["role"] == "toolResult":
        return Message("user", results={message["toolCallId"]: text})
    calls = [ToolCall(p["id"], p["name"], json.dumps(p["arguments"])) for p in parts if p["type"] == "toolCall"]
    return Message(message["role"], text, calls) if message["role"] in ("user", "assistant") else None


def steps_of(messages):
    outputs = {call: output or "(empty)" for message in messages for call, output in message.results.items()}
    steps, before, answer = [], None, None
    for message in messages:
        tools = tuple(ToolUse(c.name, arguments_of(c), outputs[c.id]) for c in message.calls if c.id in outputs)
        if tools or message.text.strip():
            goes_on = message.answer == answer if message.answer else before == "assistant"
            if message.role == "assistant" and goes_on and steps and steps[-1].role == "assistant":
                last = steps.pop()
                steps.append(Step("assistant", f"{last.text}\n{message.text}".strip(), last.tools + tools))
            else:
                steps.append(Step(message.role, message.text, tools))
            before, answer = message.role, message.answer
        elif message.results:
            before = "user"
    return steps
