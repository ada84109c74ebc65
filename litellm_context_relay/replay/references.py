"""`item_reference` items: each names one item of an earlier reply, which only that reply's account holds."""

from collections.abc import Iterable

from litellm_context_relay.core.records import Json
from litellm_context_relay.replay.chains import ChainPointer
from litellm_context_relay.wire.opaque import item_id_digest
from litellm_context_relay.wire.responses import item_type


def reference_digest(raw: Json) -> str | None:
    """The digest of the id that an item refers to, or None if it is no reference."""
    return item_id_digest(raw) if item_type(raw) == "item_reference" else None


def references_in(raws: Iterable[Json]) -> list[str]:
    return list(dict.fromkeys(filter(None, map(reference_digest, raws))))


def is_stored(pointer: ChainPointer | None, now: float) -> bool:
    return pointer is not None and pointer.place is not None and pointer.until > now
