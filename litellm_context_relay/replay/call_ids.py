"""Rewrites tool-call ids that an account would refuse: alike in call and result, and on every turn."""

from collections import Counter
from collections.abc import Mapping, Set

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.records import Json
from litellm_context_relay.providers.dialects import LONGEST_PLAIN_CALL_ID, Quirk, call_id_test, quirks_of
from litellm_context_relay.replay.blobs import NOBODY, Owner
from litellm_context_relay.replay.owned import call_id_digest
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.opaque import SIGNATURE_IN_ID
from litellm_context_relay.wire.values import digest_of

_BLOCK_ID_FIELDS = {"tool_use": "id", "tool_result": "tool_use_id"}


def with_accepted_call_ids(
    conv: Conversation, account: Account, owners: Mapping[str, Owner], gone: Set[str]
) -> Conversation:
    """Renames refused calls and their results. A result whose call only the provider holds keeps its id."""
    unique = Quirk.UNIQUE_CALL_IDS in quirks_of(account)
    takes = call_id_test(account, conv.api)
    ids = [call.id for item in conv.items for call in item.calls]

    def accepted(call_id: str) -> bool:
        signature = call_id.partition(SIGNATURE_IN_ID)[2]
        if signature and digest_of(signature) in gone:
            return False
        digest = call_id_digest(call_id) or ""
        if digest in gone:
            return False
        if (owner := owners.get(digest)) is None:
            return bool(takes(call_id))
        # Many servers refuse a long id, whatever their model, so only its own account is sent one.
        is_doubtful = owner == NOBODY or len(call_id) > LONGEST_PLAIN_CALL_ID
        return owner.account == account.id or (bool(takes(call_id)) and not is_doubtful)

    if all(map(accepted, ids)) and not (unique and len(set(ids)) < len(ids)):
        return conv
    seen: Counter[str] = Counter()
    names: dict[str, str] = {}
    raws = []
    for item in conv.items:
        for call in item.calls:
            seen[call.id] += 1
            if not accepted(call.id) or (unique and seen[call.id] > 1):
                names[call.id] = _new_id(call.id, seen[call.id], account)
        raws.append(_renamed(item.raw, names) if names and (item.calls or item.results) else item.raw)
    return conv.with_items(raws)


def _new_id(call_id: str, occurrence: int, account: Account) -> str:
    digest = digest_of(f"{occurrence} {call_id}")
    fitting = f"call_{digest[:24]}"
    return fitting if call_id_test(account, "chat")(fitting) else digest[:9]


def _renamed(raw: Json, names: Mapping[str, str]) -> Json:
    copy = _with_name(_with_name(raw, "call_id", names), "tool_call_id", names)
    if isinstance(calls := raw.get("tool_calls"), list):
        copy = copy | {"tool_calls": [_with_name(c, "id", names) if isinstance(c, dict) else c for c in calls]}
    if isinstance(blocks := raw.get("content"), list):
        copy = copy | {"content": [_renamed_block(b, names) if isinstance(b, dict) else b for b in blocks]}
    return raw if copy == raw else copy


def _renamed_block(block: Json, names: Mapping[str, str]) -> Json:
    field = _BLOCK_ID_FIELDS.get(str(block.get("type")))
    return _with_name(block, field, names) if field else block


def _with_name(holder: Json, field: str, names: Mapping[str, str]) -> Json:
    old = holder.get(field)
    return holder | {field: names[old]} if isinstance(old, str) and old in names else holder
