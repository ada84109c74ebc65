"""Marks are the things in a request or reply that have an owner: blobs, item ids and unusual tool-call ids."""

from collections.abc import Iterable, Iterator

from litellm_context_relay.core.records import Api, Json
from litellm_context_relay.replay.dialects import PLAIN_CALL_ID
from litellm_context_relay.wire import Blob, Conversation, Item, Reply
from litellm_context_relay.wire.opaque import open_item_id
from litellm_context_relay.wire.parameters import stored_things
from litellm_context_relay.wire.values import digest_of

_UNMOVABLE_ITEMS = {"item_reference": "a stored item", "agent_message": "an encrypted message"}


def id_mark(raw: Json) -> str | None:
    """The digest of a Responses item's id: the same as that of a reference to the item."""
    item_id = raw.get("id")
    return digest_of(open_item_id(item_id)[1]) if item_id and isinstance(item_id, str) else None


def call_mark(call_id: str) -> str | None:
    """An id that some provider would refuse is followed, because the account that issued it will not."""
    return None if PLAIN_CALL_ID.fullmatch(call_id) else digest_of(f"call {call_id}")


def item_marks(api: Api, items: Iterable[Item]) -> Iterator[str]:
    for item in items:
        for blob in item.blobs:
            yield blob.digest
        for call in item.calls:
            if mark := call_mark(call.id):
                yield mark
        if api == "responses" and (mark := id_mark(item.raw)):
            yield mark


def reply_marks(reply: Reply) -> Iterator[str]:
    yield from (blob.digest for blob in reply.blobs)
    yield from filter(None, map(call_mark, reply.call_ids))
    yield from filter(None, map(id_mark, reply.output))


def files_in_items(items: Iterable[Item]) -> dict[Blob, str]:
    """What the items name that cannot move, each with the words for it."""
    return {
        blob: _UNMOVABLE_ITEMS.get(str(item.raw.get("type")), "an uploaded file" if item.media else "a stored item")
        for item in items
        for blob in item.blobs
        if blob.kind == "file"
    }


def files_of(conv: Conversation) -> dict[Blob, str]:
    return {blob: what for what, blob in stored_things(conv.body)} | files_in_items(conv.items)


def last_compaction(conv: Conversation) -> tuple[int, Blob] | None:
    """The newest encrypted compaction item. It stands for all before it, older ones included."""
    if conv.api == "responses":
        for index in range(len(conv.items) - 1, -1, -1):
            for blob in conv.items[index].blobs:
                if blob.kind == "compaction":
                    return index, blob
    return None
