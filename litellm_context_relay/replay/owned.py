"""Finds what an account may own in a request or reply: blobs, item ids and odd tool-call ids, each as a digest."""

from collections.abc import Iterable, Iterator, Mapping

from litellm_context_relay.core.records import Json
from litellm_context_relay.providers.dialects import PLAIN_CALL_ID
from litellm_context_relay.replay.blobs import Owner
from litellm_context_relay.wire import Blob, Conversation, Item, Reply
from litellm_context_relay.wire.opaque import item_id_digest
from litellm_context_relay.wire.parameters import stored_things
from litellm_context_relay.wire.responses import item_type
from litellm_context_relay.wire.values import digest_of

_UNMOVABLE_ITEMS = {"agent_message": "an encrypted message"}


def owner_of(blob: Blob, owners: Mapping[str, Owner]) -> Owner | None:
    """Who made a blob, by our records or else by the wrapper that LiteLLM put around it."""
    return owners.get(blob.digest) or (Owner(account=blob.maker) if blob.maker else None)


def call_id_digest(call_id: str) -> str | None:
    """The digest of an id that some provider would refuse. Its owner matters, since that account accepts it."""
    return None if PLAIN_CALL_ID.fullmatch(call_id) else digest_of(f"call {call_id}")


def digests_in_items(items: Iterable[Item]) -> Iterator[str]:
    for item in items:
        for blob in item.blobs:
            yield blob.digest
        for call in item.calls:
            if digest := call_id_digest(call.id):
                yield digest
        if item.id_digest:
            yield item.id_digest


def digests_in_reply(reply: Reply) -> Iterator[str]:
    yield from (blob.digest for blob in reply.blobs)
    yield from filter(None, map(call_id_digest, reply.call_ids))
    yield from filter(None, map(item_id_digest, reply.output))


def files_in_items(items: Iterable[Item]) -> dict[Blob, str]:
    """The stored things that the items refer to and that cannot move, each with a description for messages."""
    return {
        blob: _UNMOVABLE_ITEMS.get(
            str(item.raw.get("type")), "an uploaded file" if item.attachments else "a stored item"
        )
        for item in items
        for blob in item.blobs
        if blob.kind == "file" and item_type(item.raw) != "item_reference"
    }


def files_of(conv: Conversation) -> dict[Blob, str]:
    """`files_in_items`, and the stored things that the request's other fields refer to."""
    return {blob: what for what, blob in stored_things(conv.body)} | files_in_items(conv.items)


def last_compaction(conv: Conversation) -> tuple[int, Blob] | None:
    """The index and blob of the newest encrypted compaction item, which stands for everything before it."""
    for index in range(len(conv.items) - 1, -1, -1):
        for blob in conv.items[index].blobs:
            if blob.kind == "compaction":
                return index, blob
    return None


def reference_digest(raw: Json) -> str | None:
    """The digest of the id that an item refers to, or None if it is no `item_reference`."""
    return item_id_digest(raw) if item_type(raw) == "item_reference" else None


def references_in(raws: Iterable[Json]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(reference_digest, raws))))
