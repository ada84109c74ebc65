"""The Chat Completions API."""

import json
import time

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator import families, ownership
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.model import ModelInput, ModelOutput, StreamEvents
from litellm_context_relay.demo.simulator.settings import ScriptedCall

MAX_CALL_ID = 40


def read(body: Json) -> ModelInput:
    limit = body.get("max_completion_tokens") or body.get("max_tokens")
    prompt = ModelInput(tools=body.get("tools") or [], output_limit=limit)
    if not body["messages"]:
        raise ProviderError(400, "Invalid 'messages': empty array.", code="empty_array")
    waiting: set[str] = set()
    leading = True
    for message in body["messages"]:
        system = message["role"] in ("system", "developer")
        if message["role"] == "system" and not leading:
            raise ProviderError(400, "System message must be at the beginning.")
        leading = leading and system
        _pair(message, waiting)
        prompt.add(message.get("content"), system=leading)
        for call in message.get("tool_calls") or []:
            prompt.add(list(call[call.get("type", "function")].values()))
    _none_waiting(waiting)
    families.check(body)
    return prompt


def _pair(message: Json, waiting: set[str]) -> None:
    if message["role"] == "tool":
        if message["tool_call_id"] not in waiting:
            raise ProviderError(
                400, "Messages with role 'tool' must be a response to a preceding message with 'tool_calls'."
            )
        waiting.remove(message["tool_call_id"])
        return
    _none_waiting(waiting)
    for call in message.get("tool_calls") or []:
        if len(call["id"]) > MAX_CALL_ID:
            expected = f"Expected a string with maximum length {MAX_CALL_ID}, but got length {len(call['id'])}."
            raise ProviderError(
                400, f"Invalid 'tool_calls[].id': string too long. {expected}", code="string_above_max_length"
            )
        waiting.add(call["id"])


def _none_waiting(waiting: set[str]) -> None:
    if waiting:
        rule = "An assistant message with 'tool_calls' must be followed by tool messages responding to each of them"
        raise ProviderError(400, f"{rule}. Without a response: {', '.join(sorted(waiting))}")


def whole(body: Json, answer: ModelOutput) -> Json:
    message: Json = {"role": "assistant", "content": answer.text or None}
    if answer.tool_calls:
        message["tool_calls"] = [_tool_call(body, call, answer.account) for call in answer.tool_calls]
        if families.is_of(families.THINKS_ALOUD, body):
            message["reasoning_content"] = "Working out the next step."
    finish = answer.finish_reason or ("length" if answer.cut_off else "tool_calls" if answer.tool_calls else "stop")
    return {
        "id": f"chatcmpl-{ownership.new_turn()}",
        "object": "chat.completion",
        "created": int(time.time()),
        "model": body.get("model"),
        "service_tier": "default",  # LiteLLM cannot read a reply from Groq without it.
        "choices": [{"index": 0, "message": message, "finish_reason": finish}],
        "usage": {
            "prompt_tokens": answer.input_tokens,
            "prompt_tokens_details": {"cached_tokens": answer.cached_tokens},
            "completion_tokens": answer.output_tokens,
            "total_tokens": answer.input_tokens + answer.output_tokens,
        },
    }


def _tool_call(body: Json, call: ScriptedCall, account: str) -> Json:
    new_id = ownership.new_turn()[:9] if families.is_of(families.MISTRAL, body) else f"call_{ownership.new_turn()}"
    function = {"name": call.name, "arguments": json.dumps(call.as_object)}
    written: Json = {"id": call.id or new_id, "type": "function", "function": function}
    if families.is_of(families.GEMINI_3, body):
        written["extra_content"] = {"google": {"thought_signature": ownership.seal(account, "")}}
    return written


def stream(body: Json, reply: Json, answer: ModelOutput) -> StreamEvents:
    base = {name: reply[name] for name in ("id", "created", "model")} | {"object": "chat.completion.chunk"}
    choice = reply["choices"][0]

    def chunk(delta: Json, finish: str | None = None) -> Json:
        return base | {"choices": [{"index": 0, "delta": delta, "finish_reason": finish}]}

    reasoning = choice["message"].get("reasoning_content")
    events = [chunk({"reasoning_content": reasoning})] if reasoning else []
    events += [chunk({"content": piece}) for piece in answer.pieces()]
    for index, call in enumerate(choice["message"].get("tool_calls", [])):
        function = call["function"]
        events.append(chunk({"tool_calls": [call | {"index": index, "function": function | {"arguments": ""}}]}))
        events.append(chunk({"tool_calls": [{"index": index, "function": {"arguments": function["arguments"]}}]}))
    events.append(chunk({}, choice["finish_reason"]))
    if (body.get("stream_options") or {}).get("include_usage"):
        events.append(base | {"choices": [], "usage": reply["usage"]})
    return StreamEvents([chunk({"role": "assistant", "content": ""})], events[:1], events[1:])
