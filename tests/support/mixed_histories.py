"""Small histories, as coding clients send them, with the things that some other model would refuse."""

import json

from tests.support.conversation import picture, text_part
from tests.support.histories import TOOLS


def step(api, text, results):
    """One assistant turn that calls a tool once for each of `results`, which go by call id, and those results."""
    arguments = json.dumps({"command": "ls"})
    if api == "chat":
        calls = [
            {"id": id_, "type": "function", "function": {"name": "run", "arguments": arguments}} for id_ in results
        ]
        answers = [{"role": "tool", "tool_call_id": id_, "content": result} for id_, result in results.items()]
        return [{"role": "assistant", "content": text, "tool_calls": calls}, *answers]
    if api == "responses":
        return [
            *([{"role": "assistant", "content": text}] if text else []),
            *({"type": "function_call", "call_id": id_, "name": "run", "arguments": arguments} for id_ in results),
            *({"type": "function_call_output", "call_id": id_, "output": result} for id_, result in results.items()),
        ]
    uses = [{"type": "tool_use", "id": id_, "name": "run", "input": {"command": "ls"}} for id_ in results]
    answers = [{"type": "tool_result", "tool_use_id": id_, "content": result} for id_, result in results.items()]
    said = [text_part(api, text)] if text else []
    return [{"role": "assistant", "content": said + uses}, {"role": "user", "content": answers}]


def request(api, items, system="RULE-one"):
    if api == "chat":
        return {"messages": [{"role": "system", "content": system}, *items], "tools": TOOLS[api]}
    if api == "responses":
        return {"input": [{"role": "developer", "content": system}, *items], "tools": TOOLS[api], "store": False}
    return {"system": system, "messages": items, "tools": TOOLS[api], "max_tokens": 100}


def _loop(api, last_result):
    return step(api, "Looking.", {"call_1": "a.py", "call_2": "b.py"}) + step(api, None, {"call_3": last_result})


def open_loop(api):
    """Two steps of a tool loop, whose last result the model has yet to read."""
    return request(api, [{"role": "user", "content": "Fix the date parser."}, *_loop(api, "def parse(): ...")])


def interrupted_loop(api, *, screenshot=False):
    """The same loop, between two user messages in a row and an interruption, with several system messages."""
    role = "developer" if api == "responses" else "system"
    items = [
        {"role": role, "content": "RULE-two"},
        {"role": "user", "content": "Hello."},
        {"role": role, "content": "RULE-late"},
        {"role": "user", "content": "Fix the date parser."},
        *_loop(api, [picture(api, 1)] if screenshot else "def parse(): ..."),
    ]
    if api == "messages":
        items[-1]["content"].append(text_part(api, "Stop, use the other file."))
    else:
        items.append({"role": "user", "content": "Stop, use the other file."})
    return request(api, items)
