"""Decides which reasoning, thinking and ids an account would refuse, and removes them from a request."""

from collections.abc import Mapping, Set

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.adapting.searches import without_unanswered_searches
from litellm_context_relay.providers.dialects import Quirk, quirks_of
from litellm_context_relay.replay.blobs import Owner
from litellm_context_relay.replay.call_ids import with_accepted_call_ids
from litellm_context_relay.replay.owned import call_id_digest, owner_of
from litellm_context_relay.replay.strip import strip
from litellm_context_relay.wire import Blob, Conversation, Item, without_thinking
from litellm_context_relay.wire.parameters import asks_for_reasoning
from litellm_context_relay.wire.values import mapping


def clean(
    conv: Conversation, owners: Mapping[str, Owner], account: Account, variant: str, *, thorough: bool
) -> tuple[Conversation, set[str]]:
    """The conversation without what `account` would refuse (`conv` itself if nothing), and the digests removed."""
    gone = _refused_digests(conv, owners, account.id, variant, thorough=thorough)
    cleaned = conv.with_items(strip(conv, gone)) if gone or thorough else conv
    cleaned = without_unanswered_searches(cleaned, to_claude="claude" in account.model.lower())
    cleaned = with_accepted_call_ids(cleaned, account, owners, gone)
    if (gone or variant or thorough) and _misses_thinking(cleaned, account):
        cleaned = without_thinking(cleaned).with_fields(reasoning_effort=None, reasoning=None)
    return cleaned, gone


def _refused_digests(
    conv: Conversation, owners: Mapping[str, Owner], account: str, variant: str, *, thorough: bool
) -> set[str]:
    """The digests of the reasoning, thinking and ids that must go."""
    blobs = [blob for item in conv.items for blob in item.blobs if blob.kind in ("reasoning", "thinking")]
    ids = [item.id_digest for item in conv.items if item.id_digest]
    gone = _refused_blobs(blobs, owners, account, variant)
    gone.update(digest for digest in ids if digest in owners and owners[digest].account != account)
    if not thorough:
        return gone
    # The account refused what was left. Blame what is unknown; if nothing is, it no longer takes its own.
    odd_calls = {digest for item in conv.items for call in item.calls if (digest := call_id_digest(call.id))}
    everything = {blob.digest for blob in blobs} | set(ids) | odd_calls
    unknown = everything - owners.keys()
    if unknown <= gone:
        return everything
    gone.update(digest for digest in odd_calls - unknown if owners[digest].account != account)
    return gone | unknown | _refused_blobs(blobs, owners, account, variant, unknown)


def _refused_blobs(
    blobs: list[Blob], owners: Mapping[str, Owner], account: str, variant: str, blamed: Set[str] = frozenset()
) -> set[str]:
    gone: set[str] = set()
    changed = bool(variant)
    for blob in blobs:
        owner = owner_of(blob, owners)
        if blob.digest in blamed:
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


def _misses_thinking(conv: Conversation, account: Account) -> bool:
    """Whether Claude would refuse the request: with a thinking budget, an open tool loop must start with thinking."""
    if Quirk.THINKING_OPENS_TOOL_LOOP not in quirks_of(account):
        return False
    if not conv.in_tool_loop or not asks_for_reasoning(conv.body):
        return False
    if mapping(conv.body.get("thinking")).get("type") in ("adaptive", "disabled"):
        return False
    return not any(blob.kind == "thinking" for item in _open_turn(conv.items) for blob in item.blobs)


def _open_turn(items: list[Item]) -> list[Item]:
    """The items since the user's message that started the current tool loop."""
    answered = False
    for index in range(len(items) - 1, -1, -1):
        if answered and items[index].role == "user":
            return items[index + 1 :]
        answered = answered or items[index].role == "assistant"
    return items
