"""A session as steps, and steps as request bodies in each API."""

import json
from dataclasses import dataclass


@dataclass(frozen=True)
class ToolUse:
    name: str
    arguments: dict
    output: str


@dataclass(frozen=True)
class Step:
    """A message of the user, or an answer of the model with the tools that it used."""

    role: str
    text: str
    tools: tuple[ToolUse, ...] = ()


def items_of(api, step, number):
    """The wire items of the step with that number."""
    said = [{"role": step.role, "content": step.text}] if step.text else []
    uses = [(f"call_{number}_{position}", tool) for position, tool in enumerate(step.tools)]
    if not uses:
        return said
    if api == "messages":
        asked = [{"type": "tool_use", "id": id_, "name": tool.name, "input": tool.arguments} for id_, tool in uses]
        answers = [{"type": "tool_result", "tool_use_id": id_, "content": tool.output} for id_, tool in uses]
        prose = [{"type": "text", "text": step.text}] if step.text else []
        return [{"role": "assistant", "content": prose + asked}, {"role": "user", "content": answers}]
    functions = {id_: {"name": tool.name, "arguments": json.dumps(tool.arguments)} for id_, tool in uses}
    if api == "responses":
        asked = [{"type": "function_call", "call_id": id_, **function} for id_, function in functions.items()]
        return said + asked + [{"type": "function_call_output", "call_id": id_, "output": t.output} for id_, t in uses]
    asked = [{"id": id_, "type": "function", "function": function} for id_, function in functions.items()]
    answers = [{"role": "tool", "tool_call_id": id_, "content": tool.output} for id_, tool in uses]
    return [{"role": "assistant", "content": step.text or None, "tool_calls": asked}, *answers]


def body_of(api, items):
    return {"input" if api == "responses" else "messages": items}
