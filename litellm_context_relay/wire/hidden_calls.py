"""Calls of the relay's own tool and their results, as items of a request's history."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.wire.conversation import Conversation
from litellm_context_relay.wire.joining import HIDDEN_TOOL
from litellm_context_relay.wire.opaque import THINKING_TYPES
from litellm_context_relay.wire.values import from_text, mapping, objects, sequence, string, without
from litellm_context_relay.wire.view import Item, Role

_NEED_NO_ID = ("message", "reasoning", "function_call", "custom_tool_call")


@dataclass(frozen=True, slots=True)
class Answered:
    """One call, with the text of its result."""

    call_id: str
    arguments: str
    text: str


def round_items(conv: Conversation, said: list[Json], answers: Sequence[Answered]) -> list[Json]:
    """A round of this turn: all that the model said in it, then the results of its calls."""
    arguments = {each.call_id: each.arguments for each in answers}
    said = [_with_readable_arguments(item, arguments) for item in said]
    if conv.body.get("store") is False and any(map(_is_stored_reasoning, said)):
        said = _without_ids(said)
    return [*said, *_results(conv.api, answers)]


def _with_readable_arguments(item: Json, arguments: dict[str, str]) -> Json:
    """Providers and bridges parse a history's arguments, and refuse the request if the model wrote bad JSON."""
    if calls := objects(item.get("tool_calls")):
        return item | {"tool_calls": [_with_readable_arguments(call, arguments) for call in calls]}
    mended = arguments.get(str(item.get("call_id") or item.get("id")))
    written = string(mapping(item.get("function") or item).get("arguments"))
    if mended is None or isinstance(from_text(written), dict):
        return item
    return item | (
        {"function": item["function"] | {"arguments": mended}} if "function" in item else {"arguments": mended}
    )


def with_earlier_calls(api: Api, items: Sequence[Item], answers: Sequence[Answered]) -> list[Json]:
    """`items`, which start with an earlier reply, with the calls that it made and their results put back."""
    said = _count_of("assistant", items)
    results = _count_of("tool", items[said:])
    # Signed reasoning must go on leading the calls that the client made, so ours join those.
    if results and any(item.blobs for item in items[:said]) and "function_call" not in items[said - 1].raw:
        return _beside_own_calls(api, [item.raw for item in items], said, said + results, answers)
    return _before_reply(api, items, answers)


def _count_of(role: Role, items: Sequence[Item]) -> int:
    return next((count for count, item in enumerate(items) if item.role != role), len(items))


def _beside_own_calls(api: Api, raws: list[Json], said: int, end: int, answers: Sequence[Answered]) -> list[Json]:
    calls, results = [_call(api, each) for each in answers], _results(api, answers)
    if api == "responses":
        return [*raws[:said], *calls, *raws[said:end], *results, *raws[end:]]
    field = "tool_calls" if api == "chat" else "content"
    raws[said - 1] = raws[said - 1] | {field: [*sequence(raws[said - 1].get(field)), *(c[field][0] for c in calls)]}
    if api == "chat":
        return [*raws[:end], *results, *raws[end:]]
    blocks = sequence(raws[said].get("content"))
    own = sum(mapping(block).get("type") == "tool_result" for block in blocks)  # these come first
    raws[said] = raws[said] | {"content": [*blocks[:own], *results[0]["content"], *blocks[own:]]}
    return raws


def _before_reply(api: Api, items: Sequence[Item], answers: Sequence[Answered]) -> list[Json]:
    """The reply's opening thinking goes before the first call, as it was signed over the history up to there."""
    raws, calls = [item.raw for item in items], [_call(api, each) for each in answers]
    thinking: list[Json] = []
    if api == "responses":
        count = len(list(takewhile(lambda item: any(blob.kind == "thinking" for blob in item.blobs), items)))
        thinking, raws = raws[:count], raws[count:]
    else:
        calls[0], raws[0] = _move_thinking(raws[0], calls[0])
        if "reasoning_content" in raws[0]:  # a provider that sends it wants it on every call
            calls = [call | {"reasoning_content": " "} for call in calls]
    # One call at a time, which is all that some chat templates take.
    pairs = [raw for call, each in zip(calls, answers, strict=True) for raw in (call, *_results(api, [each]))]
    return [*thinking, *pairs, *raws]


def _move_thinking(message: Json, call: Json) -> tuple[Json, Json]:
    if blocks := message.get("thinking_blocks"):
        return call | {"thinking_blocks": blocks}, without(message, "thinking_blocks")
    content = sequence(message.get("content"))
    thinking = list(takewhile(lambda block: mapping(block).get("type") in THINKING_TYPES, content))
    if not 0 < len(thinking) < len(content):
        return call, message
    return call | {"content": [*thinking, *sequence(call["content"])]}, message | {"content": content[len(thinking) :]}


def _call(api: Api, answered: Answered) -> Json:
    call_id, function = answered.call_id, {"name": HIDDEN_TOOL, "arguments": answered.arguments}
    if api == "responses":
        return {"type": "function_call", "call_id": call_id, **function}
    if api == "chat":
        calls = [{"id": call_id, "type": "function", "function": function}]
        return {"role": "assistant", "content": None, "tool_calls": calls}
    block = {"type": "tool_use", "id": call_id, "name": HIDDEN_TOOL, "input": json.loads(answered.arguments)}
    return {"role": "assistant", "content": [block]}


def _results(api: Api, answers: Sequence[Answered]) -> list[Json]:
    if api == "responses":
        return [{"type": "function_call_output", "call_id": each.call_id, "output": each.text} for each in answers]
    if api == "chat":
        return [{"role": "tool", "tool_call_id": each.call_id, "content": each.text} for each in answers]
    blocks = [{"type": "tool_result", "tool_use_id": each.call_id, "content": each.text} for each in answers]
    return [{"role": "user", "content": blocks}]


def _is_stored_reasoning(item: Json) -> bool:
    """Reasoning that is nothing but the id under which the provider keeps it."""
    return item.get("type") == "reasoning" and not (item.get("encrypted_content") or item.get("content"))


def _without_ids(items: list[Json]) -> list[Json]:
    """Output items in a form that a provider takes as input without looking any of them up."""
    kept = (item for item in items if not _is_stored_reasoning(item))
    return [without(item, "id") if item.get("type") in _NEED_NO_ID else item for item in kept]
