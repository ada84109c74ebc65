"""Takes refused reasoning, thinking, searches and item ids out of a history. An unchanged item is not copied."""

from collections.abc import Set

from litellm_context_relay.adapting.searches import without_sealed_searches
from litellm_context_relay.core.records import Json
from litellm_context_relay.wire import Blob, Conversation, Item
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.opaque import BLOB_LISTS, THINKING_TYPES, call_blob, signature_blob, thinking_blob
from litellm_context_relay.wire.responses import item_type
from litellm_context_relay.wire.values import mapping, without

_LISTS = BLOB_LISTS | {"thought_signatures": lambda entry: signature_blob(entry.get("signature"))}


def strip(conv: Conversation, gone: Set[str]) -> list[Json]:
    """The history's raw items without the blobs and ids whose digests are in `gone`."""
    if FORMATS[conv.api].splits_answers:
        return _strip_input(conv.items, gone)
    messages = zip(conv.items, without_sealed_searches(conv.raws, gone), strict=True)
    raws = (_strip_message(raw, gone) if _loses_blob(item, gone) else raw for item, raw in messages)
    return [raw for raw in raws if raw is not None]


def _loses_blob(item: Item, gone: Set[str]) -> bool:
    return any(blob.digest in gone for blob in item.blobs)


def _goes(blob: Blob | None, gone: Set[str]) -> bool:
    return blob is not None and blob.digest in gone


def _strip_message(raw: Json, gone: Set[str]) -> Json | None:
    """The message without its refused blobs, or None if nothing else is left: providers refuse an empty one."""
    message = _strip_lists(raw, gone)
    if fields := mapping(raw.get("provider_specific_fields")):
        message["provider_specific_fields"] = _strip_lists(fields, gone)
    if isinstance(calls := raw.get("tool_calls"), list):
        message["tool_calls"] = [_strip_call(call, gone) if isinstance(call, dict) else call for call in calls]
    if isinstance(blocks := raw.get("content"), list):
        kept = (block for block in blocks if not _is_refused_thinking(mapping(block), gone))
        message["content"] = [_strip_call(block, gone) if isinstance(block, dict) else block for block in kept]
    return message if any(message.get(field) for field in ("content", "tool_calls", "function_call")) else None


def _is_refused_thinking(block: Json, gone: Set[str]) -> bool:
    return block.get("type") in THINKING_TYPES and _goes(thinking_blob(block), gone)


def _strip_lists(holder: Json, gone: Set[str]) -> Json:
    copy = dict(holder)
    for field, blob_of in _LISTS.items():
        if (entries := holder.get(field)) and isinstance(entries, list):
            blobs = (blob_of(entry if isinstance(entry, dict) else {"signature": entry}) for entry in entries)
            copy[field] = [entry for entry, blob in zip(entries, blobs, strict=True) if not _goes(blob, gone)]
            if not copy[field]:
                del copy[field]
    return copy


def _strip_call(call: Json, gone: Set[str]) -> Json:
    """The call without a refused signature. One inside its id goes later, when call and result are renamed."""
    return without(call, "provider_specific_fields", "extra_content") if _goes(call_blob(call), gone) else call


def _strip_input(items: list[Item], gone: Set[str]) -> list[Json]:
    """Strips Responses items. Reasoning and the item after it lose their ids together: providers pair them by id."""
    raws: list[Json] = []
    orphaned = False
    for item in items:
        raw = item.raw
        if raw.get("type") == "reasoning":
            orphaned = _loses_blob(item, gone) if item.blobs else item.id_digest in gone
            if not orphaned:
                raws.append(raw)
            continue
        orphaned = orphaned and item.role == "assistant"
        if "id" in raw and (orphaned or item.id_digest in gone) and not _needs_id(item):
            raw = without(raw, "id")
            while item.role == "assistant" and raws and raws[-1].get("type") == "reasoning" and "id" in raws[-1]:
                partner = raws.pop()
                raws += [without(partner, "id")] if partner.get("encrypted_content") else []
        raws.append(_strip_call(raw, gone) if item.calls and item.blobs else raw)
    return raws


def _needs_id(item: Item) -> bool:
    """Whether an item is useless without its id: a reference, or a built-in tool's call that is paired by it."""
    pairs_by_id = item.raw["id"] in [call.id for call in item.calls] + [result.call_id for result in item.results]
    return item_type(item.raw) == "item_reference" or (pairs_by_id and "call_id" not in item.raw)
