"""Anthropic's Messages API."""

import json
import re

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator import families, ownership, web_search
from litellm_context_relay.demo.simulator.accounts import SimulatedAccount
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.model import ModelInput, ModelOutput, StreamEvents

CALL_ID = re.compile(r"[a-zA-Z0-9_-]+")
THINKING = ("thinking", "redacted_thinking")
BILLING_LINE = "x-anthropic-billing-header"
MAX_CACHE_MARKS = 4


def read(body: Json, account: SimulatedAccount) -> ModelInput:
    thinking = body.get("thinking") or {}
    thinks = thinking.get("type") in ("enabled", "adaptive")
    # A deferred tool is not in the prompt: it takes no tokens, and no thinking is signed over it.
    tools = [tool for tool in body.get("tools") or [] if not tool.get("defer_loading")]
    prompt = ModelInput(tools=tools, output_limit=body["max_tokens"], thinks=thinks)
    if thinking.get("type") == "enabled" and not 1024 <= thinking["budget_tokens"] < body["max_tokens"]:
        raise ProviderError(
            400, "`max_tokens` must be greater than `thinking.budget_tokens`, which must be at least 1024"
        )
    turns = _turns(body["messages"])
    _check_order(turns)
    families.check(body)
    _check_cache_marks(body, turns)
    prompt.add(body.get("system"), system=True)
    signed = [text for text in prompt.system if not text.startswith(BILLING_LINE)]
    prompt.digest = ownership.digest(json.dumps([signed, [tool.get("name") for tool in prompt.tools]]))
    for position, (_, blocks) in enumerate(turns):
        start = len(prompt.turns)
        for index, block in enumerate(blocks):
            _read_block(block, f"messages.{position}.content.{index}", account.name, prompt)
        prompt.digest = ownership.digest("\n".join([prompt.digest, *prompt.turns[start:]]))
    if thinks and account.settings.thinking_leads_tools:
        _check_thinking_leads(turns)
    return prompt


def _turns(messages: list[Json]) -> list[tuple[str, list[Json]]]:
    """Each role with its blocks. Neighbours of one role count as one turn."""
    turns: list[tuple[str, list[Json]]] = []
    for position, message in enumerate(messages):
        content = message["content"]
        if not content:
            raise ProviderError(400, f"messages.{position}: all messages must have non-empty content")
        if not turns or turns[-1][0] != message["role"]:
            turns.append((message["role"], []))
        turns[-1][1].extend([{"type": "text", "text": content}] if isinstance(content, str) else content)
    return turns


def _check_order(turns: list[tuple[str, list[Json]]]) -> None:
    if not turns or turns[0][0] != "user":
        raise ProviderError(400, 'messages: the first message must use the "user" role; system text goes in `system`')
    waiting: set[str] = set()
    for position, (_, blocks) in enumerate([*turns, ("user", [])]):
        results = {block["tool_use_id"] for block in blocks if block["type"] == "tool_result"}
        if results - waiting:
            found = f"unexpected `tool_use_id` found in `tool_result` blocks: {', '.join(results - waiting)}"
            raise ProviderError(400, f"messages.{position}: {found}")
        if waiting - results or any(block["type"] != "tool_result" for block in blocks[: len(waiting)]):
            found = f"`tool_use` ids were found without `tool_result` blocks immediately after: {', '.join(waiting)}"
            raise ProviderError(400, f"messages.{position - 1}: {found}")
        waiting = {block["id"] for block in blocks if block["type"] == "tool_use"}


def _check_cache_marks(body: Json, turns: list[tuple[str, list[Json]]]) -> None:
    system = body["system"] if isinstance(body.get("system"), list) else []
    blocks = [*system, *(body.get("tools") or []), *(block for _, blocks in turns for block in blocks)]
    if (marks := sum(bool(block.get("cache_control")) for block in blocks)) > MAX_CACHE_MARKS:
        raise ProviderError(
            400, f"A maximum of {MAX_CACHE_MARKS} blocks with cache_control may be provided. Found {marks}."
        )


def _read_block(block: Json, where: str, account: str, prompt: ModelInput) -> None:
    if block["type"] in THINKING:
        signed_over = ownership.unseal(account, block.get("signature") or block.get("data"))
        invalid = f"{where}: Invalid `signature` in `thinking` block"
        if signed_over is None:
            raise ProviderError(400, invalid)
        if signed_over != prompt.digest:
            raise ProviderError(400, f"{invalid}. The block is bound to a different conversation.")
    elif block["type"] == "tool_use":
        if not CALL_ID.fullmatch(block["id"]):
            raise ProviderError(400, f"{where}.tool_use.id: String should match pattern '^{CALL_ID.pattern}$'")
        prompt.add([block["name"], json.dumps(block["input"], ensure_ascii=False, sort_keys=True)])
    elif block["type"] == "text" and not block["text"]:
        raise ProviderError(400, f"{where}: text content blocks must be non-empty")
    else:
        prompt.add([block, web_search.read_block(block, where, account)])


def _check_thinking_leads(turns: list[tuple[str, list[Json]]]) -> None:
    spoken = [blocks for role, blocks in turns if role != "system"]
    if spoken[-1][0]["type"] == "tool_result" and spoken[-2][0]["type"] not in THINKING:
        raise ProviderError(
            400, "When `thinking` is enabled, a final `assistant` message must start with a thinking block."
        )


def whole(body: Json, prompt: ModelInput, answer: ModelOutput) -> Json:
    content: list[Json] = []
    if prompt.thinks and not answer.finish_reason:
        signature = ownership.seal(answer.account, prompt.digest)
        content.append({"type": "thinking", "thinking": "Working out the next step.", "signature": signature})
    cited: Json = {}
    if answer.web_search:
        content += web_search.messages_blocks(answer.account, answer.web_search)
        cited = {"citations": [web_search.citation(answer.account, answer.web_search)]}
    if answer.text:
        content.append({"type": "text", "text": answer.text, **cited})
    for call in answer.tool_calls:
        call_id = call.id or f"toolu_{ownership.new_turn()}"
        content.append({"type": "tool_use", "id": call_id, "name": call.name, "input": call.as_object})
    usual_stop = "max_tokens" if answer.cut_off else "tool_use" if answer.tool_calls else "end_turn"
    return {
        "id": f"msg_{ownership.new_turn()}",
        "type": "message",
        "role": "assistant",
        "model": body.get("model"),
        "content": content,
        "stop_reason": answer.finish_reason or usual_stop,
        "stop_sequence": None,
        "usage": _usage(answer) | _search_usage(answer),
    }


def _usage(answer: ModelOutput) -> Json:
    cached = {"cache_creation_input_tokens": 0, "cache_read_input_tokens": answer.cached_tokens}
    return {"input_tokens": answer.input_tokens - answer.cached_tokens, **cached, "output_tokens": answer.output_tokens}


def _search_usage(answer: ModelOutput) -> Json:
    if not answer.web_search:
        return {}
    return {"input_tokens": answer.input_tokens * web_search.ROUNDS, "server_tool_use": {"web_search_requests": 1}}


def stream(reply: Json, answer: ModelOutput) -> StreamEvents:
    start: Json = reply | {"content": [], "stop_reason": None, "usage": _usage(answer) | {"output_tokens": 1}}
    events: list[Json] = []
    for index, block in enumerate(reply["content"]):
        empty, deltas = _deltas(block, answer)
        events.append({"type": "content_block_start", "index": index, "content_block": block | empty})
        events += [{"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas]
        events.append({"type": "content_block_stop", "index": index})
    stop = {"stop_reason": reply["stop_reason"], "stop_sequence": None}
    usage = {"output_tokens": answer.output_tokens, **_search_usage(answer)}
    events.append({"type": "message_delta", "delta": stop, "usage": usage})
    events.append({"type": "message_stop"})
    return StreamEvents([{"type": "message_start", "message": start}, {"type": "ping"}], events[:2], events[2:])


def _deltas(block: Json, answer: ModelOutput) -> tuple[Json, list[Json]]:
    """The fields that are blank when a block starts, and the deltas that fill them."""
    if block["type"] == "thinking":
        deltas = [{"type": f"{name}_delta", name: block[name]} for name in ("thinking", "signature")]
        return {"thinking": "", "signature": ""}, deltas
    if block["type"] == "web_search_tool_result":
        return {}, []
    if block["type"] in ("tool_use", "server_tool_use"):
        return {"input": {}}, [{"type": "input_json_delta", "partial_json": json.dumps(block["input"])}]
    citations = [{"type": "citations_delta", "citation": citation} for citation in block.get("citations", [])]
    blank: Json = {"text": "", "citations": []} if citations else {"text": ""}
    return blank, citations + [{"type": "text_delta", "text": piece} for piece in answer.pieces()]
