"""Decides which of a request's marks an account may be sent."""

from collections.abc import Mapping

from litellm_context_relay.replay.blobs import Owner
from litellm_context_relay.replay.marks import id_mark
from litellm_context_relay.wire import Blob, Conversation


def owner_of(blob: Blob, owners: Mapping[str, Owner]) -> Owner | None:
    return owners.get(blob.digest) or (Owner(account=blob.maker) if blob.maker else None)


def refused_marks(
    conv: Conversation, owners: Mapping[str, Owner], account: str, variant: str, *, thorough: bool
) -> set[str]:
    """The digests of the reasoning, thinking and item ids that must go."""
    blobs = [blob for item in conv.items for blob in item.blobs if blob.kind in ("reasoning", "thinking")]
    ids = [mark for item in conv.items if (mark := id_mark(item.raw))] if conv.api == "responses" else []
    gone = _refused_blobs(blobs, owners, account, variant)
    gone.update(mark for mark in ids if mark in owners and owners[mark].account != account)
    if not thorough:
        return gone
    # The account refused what was left. Blame what is unknown; if nothing is, it no longer takes its own.
    unknown = {blob.digest for blob in blobs if blob.digest not in owners} | {m for m in ids if m not in owners}
    if unknown <= gone:
        return {blob.digest for blob in blobs} | set(ids)
    return gone | unknown | _refused_blobs(blobs, owners, account, variant, unknown)


def _refused_blobs(
    blobs: list[Blob], owners: Mapping[str, Owner], account: str, variant: str, condemned: set[str] | None = None
) -> set[str]:
    gone: set[str] = set()
    changed = bool(variant)
    for blob in blobs:
        owner = owner_of(blob, owners)
        if condemned and blob.digest in condemned:
            refused = True
        elif owner is None:
            refused = changed and blob.kind == "thinking"
        elif blob.kind == "thinking":
            refused = owner.account != account or owner.variant != variant or owner.after in gone
        else:
            refused = owner.account != account
        if refused:
            gone.add(blob.digest)
            # A signature covers the thinking before it, so taking some away changes the text for the rest.
            changed = changed or blob.kind == "thinking"
    return gone
