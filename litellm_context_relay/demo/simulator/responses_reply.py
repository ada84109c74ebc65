"""The Responses API: writing a reply."""

import json
import time

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator import ownership, web_search
from litellm_context_relay.demo.simulator.model import ModelInput, ModelOutput, StreamEvents
from litellm_context_relay.demo.simulator.settings import ScriptedCall


def whole(body: Json, prompt: ModelInput, answer: ModelOutput) -> Json:
    turn = ownership.new_turn()
    stopped_by = answer.finish_reason or ("max_output_tokens" if answer.cut_off else None)
    return {
        "id": ownership.issue_id("resp", answer.account, turn),
        "object": "response",
        "created_at": int(time.time()),
        "model": body.get("model"),
        "status": "incomplete" if stopped_by else "completed",
        "error": None,
        "incomplete_details": {"reason": stopped_by} if stopped_by else None,
        "output": _output(body, prompt, answer, turn),
        "previous_response_id": body.get("previous_response_id"),
        "store": body.get("store") is not False,
        "parallel_tool_calls": True,
        "tool_choice": body.get("tool_choice") or "auto",
        "tools": body.get("tools") or [],
        "usage": {
            "input_tokens": answer.input_tokens,
            "input_tokens_details": {"cached_tokens": answer.cached_tokens},
            "output_tokens": answer.output_tokens,
            "output_tokens_details": {"reasoning_tokens": 0},
            "total_tokens": answer.input_tokens + answer.output_tokens,
        },
    }


def _output(body: Json, prompt: ModelInput, answer: ModelOutput, turn: str) -> list[Json]:
    output: list[Json] = []

    def add(prefix: str, item: Json) -> None:
        paired = bool(output) and prompt.thinks
        output.append({"id": ownership.issue_id(prefix, answer.account, turn, len(output), paired=paired), **item})

    if prompt.compacts:
        add("cmp", {"type": "compaction", "encrypted_content": ownership.seal(answer.account, answer.text)})
        return output
    if prompt.thinks and not answer.finish_reason:
        add("rs", {"type": "reasoning", "summary": []})
        if "reasoning.encrypted_content" in (body.get("include") or []):
            output[0]["encrypted_content"] = ownership.seal(answer.account, "")
    if answer.web_search:
        add("ws", web_search.responses_item(answer.web_search))
    if answer.text:
        part = {"type": "output_text", "text": answer.text, "annotations": []}
        add("msg", {"type": "message", "role": "assistant", "status": "completed", "content": [part]})
    for call in answer.tool_calls:
        add("ctc" if isinstance(call.arguments, str) else "fc", _call_item(call))
    return output


def _call_item(call: ScriptedCall) -> Json:
    item: Json = {"call_id": call.id or f"call_{ownership.new_turn()}", "name": call.name, "status": "completed"}
    if call.namespace:
        item["namespace"] = call.namespace
    if isinstance(call.arguments, str):
        return item | {"type": "custom_tool_call", "input": call.arguments}
    return item | {"type": "function_call", "arguments": json.dumps(call.arguments)}


def stream(reply: Json, answer: ModelOutput) -> StreamEvents:
    begun: Json = reply | {"status": "in_progress", "output": [], "usage": None, "incomplete_details": None}
    opening: list[Json] = [{"type": f"response.{stage}", "response": begun} for stage in ("created", "in_progress")]
    events: list[Json] = []
    for index, item in enumerate(reply["output"]):
        blank, middle = _item_events(item, answer)
        events.append({"type": "response.output_item.added", "output_index": index, "item": item | blank})
        events += [{"item_id": item["id"], "output_index": index, **event} for event in middle]
        events.append({"type": "response.output_item.done", "output_index": index, "item": item})
    events.append({"type": f"response.{reply['status']}", "response": reply})
    for number, event in enumerate(opening + events):
        event["sequence_number"] = number
    first = next((n + 1 for n, event in enumerate(events) if event["type"].endswith(".delta")), len(events) - 1)
    return StreamEvents(opening, events[:first], events[first:])


def _item_events(item: Json, answer: ModelOutput) -> tuple[Json, list[Json]]:
    """The fields that are blank when an item is added, and the events that fill them."""
    if item["type"] == "message":
        part = item["content"][0]
        events: list[Json] = [
            {"type": "response.content_part.added", "part": part | {"text": ""}},
            *({"type": "response.output_text.delta", "delta": piece, "logprobs": []} for piece in answer.pieces()),
            {"type": "response.output_text.done", "text": part["text"], "logprobs": []},
            {"type": "response.content_part.done", "part": part},
        ]
        return {"content": [], "status": "in_progress"}, [event | {"content_index": 0} for event in events]
    if name := {"function_call": "arguments", "custom_tool_call": "input"}.get(item["type"]):
        stem = f"response.{item['type']}_{name}"
        events = [{"type": f"{stem}.delta", "delta": item[name]}, {"type": f"{stem}.done", name: item[name]}]
        return {name: "", "status": "in_progress"}, events
    return {}, []
