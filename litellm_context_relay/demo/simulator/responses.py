"""The Responses API: reading a request, and refusing what belongs to another account."""

from collections.abc import Mapping

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator import ownership
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.model import ModelInput

Chains = Mapping[tuple[str, str], list[Json]]
"""All the items of each stored response, by account and response id."""

CALLS = ("function_call", "custom_tool_call")
RESULTS = ("function_call_output", "custom_tool_call_output")
ID_PREFIXES = {
    "message": "msg",
    "function_call": "fc",
    "custom_tool_call": "ctc",
    "reasoning": "rs",
    "web_search_call": "ws",
}
MAX_ID = 64


def read(body: Json, account: str, chains: Chains, *, chatgpt: bool) -> ModelInput:
    given = body.get("input") or []
    items: list[Json] = [{"role": "user", "content": given}] if isinstance(given, str) else given
    if chatgpt:
        _check_chatgpt(body, items)
    _check_ids(items, account, stored=body.get("store") is not False)
    prompt = ModelInput(
        tools=list(body.get("tools") or []),
        output_limit=body.get("max_output_tokens"),
        thinks=bool(body.get("reasoning")) or "reasoning.encrypted_content" in (body.get("include") or []),
        compacts=bool(items) and _kind(items[-1]) == "compaction_trigger",
        history=_earlier(body, account, chains) + items,
    )
    _check_pairs(prompt.history)
    prompt.add(body.get("instructions"), system=True)
    for item in prompt.history:
        _read_item(item, account, prompt)
    return prompt


def _kind(item: Json) -> str:
    return str(item.get("type") or "message")


def _earlier(body: Json, account: str, chains: Chains) -> list[Json]:
    if not (previous := body.get("previous_response_id")):
        return []
    if (account, previous) not in chains:
        raise ProviderError(
            400, f"Previous response with id '{previous}' not found.", code="previous_response_not_found"
        )
    return chains[account, previous]


def _check_chatgpt(body: Json, items: list[Json]) -> None:
    complaints = {
        "System messages are not allowed": any(item.get("role") == "system" for item in items),
        "Stream must be set to true": not body.get("stream"),
        "Store must be set to false": body.get("store") is not False,
        "Unsupported parameter: max_output_tokens": "max_output_tokens" in body,
    }
    for complaint, applies in complaints.items():
        if applies:
            raise ProviderError(400, complaint, body={"detail": complaint})


def _check_ids(items: list[Json], account: str, *, stored: bool) -> None:
    reasoned: set[str] = set()
    for position, item in enumerate(items):
        kind, item_id = _kind(item), item.get("id")
        for name in ("id", "call_id"):
            if len(item.get(name) or "") > MAX_ID:
                message = f"Invalid 'input[{position}].{name}': string too long. Expected maximum length {MAX_ID}."
                raise ProviderError(400, message, code="string_above_max_length")
        if item.get("encrypted_content"):
            _open(item["encrypted_content"], account)
        if not item_id:
            continue
        if not item_id.startswith(prefix := ID_PREFIXES.get(kind, "")):
            message = f"Invalid 'input[{position}].id': '{item_id}'. Expected an ID that begins with '{prefix}'."
            raise ProviderError(400, message, code="invalid_value")
        issued = ownership.ISSUED.fullmatch(item_id)
        by_reference = kind == "item_reference" or (kind == "reasoning" and not item.get("encrypted_content"))
        if (issued and issued["owner"] != ownership.owner_tag(account)) or (by_reference and not (issued and stored)):
            raise ProviderError(404, f"Item with id '{item_id}' not found.")
        provided = f"Item '{item_id}' of type '{kind}' was provided without its required"
        if kind == "reasoning":
            if any(after.get("role") == "user" or _kind(after) in RESULTS for after in items[position + 1 :][:1]):
                raise ProviderError(400, f"{provided} following item.")
            reasoned.add(issued["turn"] if issued else "")
        elif issued and issued["paired"] == "1" and issued["turn"] not in reasoned:
            raise ProviderError(400, f"{provided} 'reasoning' item.")


def _check_pairs(items: list[Json]) -> None:
    waiting: set[str] = set()
    for item in items:
        if _kind(item) in CALLS:
            waiting.add(item["call_id"])
        elif _kind(item) in RESULTS:
            if item["call_id"] not in waiting:
                raise ProviderError(400, f"No tool call found for function call output with call_id {item['call_id']}.")
            waiting.remove(item["call_id"])
    if waiting:
        raise ProviderError(400, f"No tool output found for function call {min(waiting)}.")


def _open(blob: str, account: str) -> str:
    text = ownership.unseal(account, blob)
    if text is None:
        message = f"The encrypted content {blob[:4]}...{blob[-4:]} could not be verified."
        raise ProviderError(400, message, code="invalid_encrypted_content")
    return text


def _read_item(item: Json, account: str, prompt: ModelInput) -> None:
    kind = _kind(item)
    if kind == "additional_tools":
        prompt.tools += item.get("tools") or []
    elif kind == "compaction":
        prompt.add(_open(item["encrypted_content"], account))
    elif kind in CALLS:
        prompt.add([item["name"], item.get("arguments"), item.get("input")])
    elif kind != "reasoning":
        prompt.add(item, system=item.get("role") in ("system", "developer") and not prompt.turns)
        for part in item["content"] if isinstance(item.get("content"), list) else []:
            if part.get("encrypted_content"):
                prompt.add(_open(part["encrypted_content"], account))
