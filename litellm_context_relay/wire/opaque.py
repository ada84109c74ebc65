"""Finds blobs: the encrypted reasoning, signatures and ids that only the account that made them accepts.

LiteLLM wraps some of them in an encoding of its own, which names that account. Those are unwrapped here.
"""

import base64
from collections.abc import Callable, Iterator

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.values import digest_of, mapping, objects, sequence, string
from litellm_context_relay.wire.view import Blob

THINKING_TYPES = ("thinking", "redacted_thinking")
COMPACTION_TYPES = ("compaction", "compaction_summary", "context_compaction")
SIGNATURE_IN_ID = "__thought__"
"""LiteLLM carries a Gemini signature inside the tool-call id, after this mark."""
_BRIDGED_REASONING = "litellm_encrypted_reasoning:"


def _decoded(text: str) -> str:
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4)).decode()
    except ValueError:
        return ""


def open_response_id(response_id: str) -> tuple[str | None, str]:
    """The account named in a response id of LiteLLM's, if any, and the provider's own id."""
    account = None
    while (plain := _decoded(response_id.removeprefix("resp_"))).startswith("litellm:custom_llm_provider:"):
        head, _, response_id = plain.partition(";response_id:")
        named = head.partition(";model_id:")[2]
        account = account or (named if named not in ("", "None") else None)
    return account, response_id


def open_item_id(item_id: str) -> tuple[str | None, str]:
    """The account named in an `encitem_` id, if it is one, and the provider's own id."""
    if item_id.startswith("encitem_"):
        head, found, inner = _decoded(item_id.removeprefix("encitem_")).partition(";item_id:")
        if found:
            return head.removeprefix("litellm:model_id:"), inner
    return None, item_id


def item_id_digest(raw: Json) -> str | None:
    """The digest of a Responses item's id: the same as that of a reference to the item."""
    item_id = raw.get("id")
    return digest_of(open_item_id(item_id)[1]) if item_id and isinstance(item_id, str) else None


def _open_content(content: str) -> tuple[str | None, str]:
    account = None
    while content.startswith("litellm_enc:") and ";" in content:
        head, _, content = content.partition(";")
        account = account or _decoded(head.removeprefix("litellm_enc:")).removeprefix("model_id:") or None
    return account, content


def encrypted_blob(holder: Json) -> Blob | None:
    """The blob of a Responses item or part. It is the same with LiteLLM's wrapper as without."""
    maker, content = _open_content(string(holder.get("encrypted_content")))
    if not content:
        return None
    if holder.get("type") in COMPACTION_TYPES:
        return Blob("compaction", digest_of(content), maker)
    # LiteLLM's bridge to Claude passes signed thinking blocks off as encrypted content, in JSON.
    return Blob("thinking" if content.startswith("[{") else "reasoning", digest_of(content), maker)


def thinking_blob(block: Json) -> Blob | None:
    signature = string(block.get("signature")) or string(block.get("data"))
    if not signature:
        return None
    # LiteLLM's bridge to Responses passes encrypted reasoning off as a signature. That is not bound to any text.
    return Blob("reasoning" if signature.startswith(_BRIDGED_REASONING) else "thinking", digest_of(signature))


def signature_blob(signature: object) -> Blob | None:
    return Blob("reasoning", digest_of(signature)) if signature and isinstance(signature, str) else None


def reasoning_item_blob(item: Json) -> Blob | None:
    """A Responses reasoning item that a chat message carries. Without content, its id names one that is stored."""
    return encrypted_blob(item) or signature_blob(open_item_id(string(item.get("id")))[1])


def detail_blob(detail: Json) -> Blob | None:
    """The blob in one of OpenRouter's `reasoning_details`."""
    return thinking_blob(detail) if detail.get("signature") else signature_blob(detail.get("data"))


def call_blob(call: Json) -> Blob | None:
    """Gemini's signature on a tool call, wherever the client kept it."""
    signature = string(call.get("call_id") or call.get("id")).partition(SIGNATURE_IN_ID)[2]
    if not signature and ("provider_specific_fields" in call or "extra_content" in call):
        google = mapping(mapping(call.get("extra_content")).get("google"))
        signature = string((mapping(call.get("provider_specific_fields")) | google).get("thought_signature"))
    return signature_blob(signature)


def search_blob(block: Json) -> Blob | None:
    """The blob of one of Claude's web searches, whose results only its account can decrypt."""
    results = objects(block.get("content")) if block.get("type") == "web_search_tool_result" else []
    sealed = any(result.get("encrypted_content") for result in results)
    return Blob("reasoning", digest_of(f"search {block.get('tool_use_id')}")) if sealed else None


BLOB_LISTS: dict[str, Callable[[Json], Blob | None]] = {
    "thinking_blocks": thinking_blob,
    "reasoning_items": reasoning_item_blob,
    "reasoning_details": detail_blob,
}
"""The lists in which a chat message or its `provider_specific_fields` carry blobs, and how to read an entry."""


def message_blobs(message: Json) -> Iterator[Blob]:
    """The blobs that a chat message carries beside its content."""
    fields = mapping(message.get("provider_specific_fields"))
    found = [call_blob(call) for call in objects(message.get("tool_calls"))]
    for holder in (message, fields):
        for field in filter(holder.get, BLOB_LISTS):
            found += map(BLOB_LISTS[field], objects(holder[field]))
    if fields:
        found += map(signature_blob, sequence(fields.get("thought_signatures")))
        found += map(search_blob, objects(fields.get("web_search_results")))
    return filter(None, found)


def handle_blob(handle: object) -> Blob | None:
    """Something kept at the provider and named by an id: a file, a container, a conversation or a stored item."""
    if not handle or not isinstance(handle, str):
        return None
    maker, plain = open_item_id(handle)
    return Blob("file", digest_of(plain), maker)
