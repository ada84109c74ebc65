"""The steps that one request takes: look up, resolve, perhaps replay, clean, and remember."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.errors import StoreError, UnreadableRequest
from litellm_context_relay.core.records import Json, Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.replay import marks
from litellm_context_relay.replay.assembly import as_input, is_history, merge, unfold
from litellm_context_relay.replay.blobs import NOBODY, Blobs, Owner, OwnerQuery
from litellm_context_relay.replay.bound import BoundState, Past, Prefix
from litellm_context_relay.replay.chains import Chains, Node, Pointer
from litellm_context_relay.replay.cleaning import clean
from litellm_context_relay.replay.recording import OWNER_TTL, Turn, resent_prefix, response_digest
from litellm_context_relay.replay.verdicts import owner_of
from litellm_context_relay.store.batch import Batch, Command
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.codec import decode
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.wire import Blob, Conversation, Reply
from litellm_context_relay.wire.opaque import open_response_id
from litellm_context_relay.wire.values import string

MAX_FILES = 64
"""Of one request's files, so many are followed across sessions. One is enough to pin it."""
_INLINE_ITEMS = 500


@dataclass(slots=True)
class Lookup:
    """Reads that wait in a batch."""

    scope: Scope
    conv: Conversation
    owners: OwnerQuery
    files: dict[Blob, str]
    previous: tuple[str, Command] | None = None
    compaction: tuple[int, Blob, Command] | None = None
    resent: tuple[Prefix, Command] | None = None


class Replay:
    def __init__(self, redis: RedisClient, keys: Keys, clock: Callable[[], float] = time.time) -> None:
        self._blobs = Blobs(keys)
        self._chains = Chains(redis, keys)
        self._clock = clock

    def lookup(self, batch: Batch, scope: Scope, conv: Conversation) -> Lookup:
        """Adds the reads that this request needs, often none, to its batch. `scope.session` may still be empty."""
        if not scope.session:
            # Every turn must find the same records, so the conversation's first message names them.
            scope = replace(scope, session=f"~{conv.prefix(conv.lead + 1)}")
        files = marks.files_of(conv)
        digests = dict.fromkeys([*marks.item_marks(conv.api, conv.items), *(blob.digest for blob in files)])
        lookup = Lookup(scope, conv, self._blobs.ask(batch, scope, digests, _followed(files)), files)
        if conv.api != "responses":
            return lookup
        if previous := string(conv.body.get("previous_response_id")):
            lookup.previous = previous, self._chains.ask_pointer(batch, scope, response_digest(previous))
        if compaction := marks.last_compaction(conv):
            lookup.compaction = *compaction, self._chains.ask_pointer(batch, scope, compaction[1].digest)
        elif not previous and conv.body.get("store") is not False and (resent := resent_prefix(conv, scope)):
            lookup.resent = resent, self._chains.ask_stored(batch, scope, resent.place, resent.tip)
        return lookup

    async def resolve(self, lookup: Lookup) -> BoundState:
        """What the batch found. If it failed, what this worker and the request itself know."""
        bound = BoundState(lookup.scope, lookup.conv, self._blobs.answer(lookup.owners))
        if lookup.previous:
            response_id, slot = lookup.previous
            named = open_response_id(response_id)[0]
            bound.previous = self._past("previous_response_id", response_digest(response_id), named, slot)
        if lookup.compaction:
            index, blob, slot = lookup.compaction
            owner = owner_of(blob, bound.owners) or NOBODY
            bound.compaction = self._past("compaction item", blob.digest, owner.account or None, slot, index)
        if lookup.resent:
            prefix, slot = lookup.resent
            bound.stored_prefix = prefix if slot.value else Prefix(prefix.place)
        _settle_owner(bound, lookup.files)
        return bound

    def _past(self, what: str, digest: str, named: str | None, slot: Command, index: int = -1) -> Past:
        if (pointer := decode(Pointer, slot.value)) is None:
            return Past(what, digest, named, None, False, index)
        stored = pointer.place is not None and pointer.until > self._clock()
        return Past(what, digest, pointer.account, pointer, stored, index)

    async def history(self, bound: BoundState) -> Conversation | None:
        """The request with its whole history in it. If that is not to be had, None, and `bound` is pinned."""
        if bound.replayed or not bound.chained:
            return bound.replayed or bound.conv
        try:
            lines = [await self._load(bound.scope, past) for past in bound.pasts]
            if len(whole := [line for line in lines if line is not None]) == len(lines):
                large = sum(map(len, whole)) > _INLINE_ITEMS
                bound.replayed = await in_thread(_expand, bound, whole) if large else _expand(bound, whole)
        except (StoreError, UnreadableRequest):
            pass  # the client reports an outage, and either way the request stays where its history is
        if bound.replayed is None and bound.owner:
            bound.pinned = bound.pinned or _not_stored(bound.pasts[0], bound.owner)
        return bound.replayed

    async def _load(self, scope: Scope, past: Past) -> list[Node] | None:
        if past.stored and past.pointer and past.pointer.place:
            return await self._chains.load(scope, past.pointer.place, past.pointer.tip)
        return None

    def clean(
        self, bound: BoundState, conv: Conversation, account: Account, variant: str, *, thorough: bool = False
    ) -> Conversation:
        """Removes what `account` would refuse; `conv` itself if that is nothing.

        `variant` names how earlier text was changed, and is empty if it was not. `thorough` is for after a refusal:
        state of unknown origin goes too or, if there is none, the account's own.
        """
        cleaned, gone = clean(conv, bound.owners, account, variant, thorough=thorough)
        owners = bound.owners
        own = {mark for mark in gone if owners.get(mark, NOBODY).account == account.id} if thorough else set()
        bound.removed[account.id] = own | (gone - owners.keys())
        return cleaned

    def remember(
        self,
        batch: Batch,
        bound: BoundState,
        scope: Scope,
        sent: Conversation,
        account: Account,
        variant: str,
        reply: Reply,
        history_ttl: float,
    ) -> None:
        """Adds the writes for a reply. Of a broken stream only the owners are kept, as clients resend its items."""
        if not (reply.started or reply.finished):
            return
        ttl = max(history_ttl, OWNER_TTL)
        removed = bound.removed.get(account.id, set())
        new = _learned(bound, sent, account.id, variant, reply) | dict.fromkeys(removed, NOBODY)
        self._blobs.disown(batch, bound.scope, removed & bound.owners.keys())
        if new or bound.owners:
            self._blobs.record(batch, bound.scope, new, ttl, listed_under=scope)
        for digest in _followed(marks.files_of(sent) | {blob: "" for blob in reply.blobs if blob.kind == "file"}):
            self._blobs.record_file(batch, scope, digest, account.id, ttl)
        if sent.api == "responses" and reply.finished:
            Turn(bound, scope, account.id, variant, reply).record(batch, self._chains, history_ttl, self._clock())


def _followed(files: dict[Blob, str]) -> list[str]:
    return [blob.digest for blob in files][:MAX_FILES]


def _not_stored(past: Past, owner: str) -> str:
    return f"The history behind this request's {past.what} is not stored here, so only {owner} can continue it."


def _settle_owner(bound: BoundState, files: dict[Blob, str]) -> None:
    held = [(what, (owner_of(blob, bound.owners) or NOBODY).account) for blob, what in files.items()]
    held += [(past.pointer.holds, past.pointer.account) for past in bound.pasts if past.pointer and past.pointer.holds]
    for what, account in held:
        if account:
            bound.owner, bound.pinned = account, f"This conversation uses {what} that only {account} can read."
            return
    for past in bound.pasts:
        if past.account and not past.stored:
            bound.owner, bound.pinned = past.account, _not_stored(past, past.account)
            return
    bound.owner = next((past.account for past in bound.pasts if past.account), None)


def _expand(bound: BoundState, lines: list[list[Node]]) -> Conversation:
    """`lines` are the stored items of `bound.pasts`. Their owners become known to `bound`."""
    raws: list[Json] = [item.raw for item in bound.conv.items]
    if past := bound.compaction:
        raws = merge(unfold(lines[-1]), list(filter(is_history, raws[: past.index]))) + raws[past.index + 1 :]
    if bound.previous:
        raws = unfold(lines[0]) + raws
    stored = [node for line in lines for node in line]
    makers = {key: Owner(account=key[0], variant=key[1]) for key in {(n.account, n.variant) for n in stored}}
    for node, item in zip(stored, as_input([node.item for node in stored]).items, strict=True):
        for mark in marks.item_marks("responses", [item]):
            bound.owners.setdefault(mark, makers[node.account, node.variant])
    return bound.conv.with_fields(previous_response_id=None).with_items(raws)


def _learned(bound: BoundState, sent: Conversation, account: str, variant: str, reply: Reply) -> dict[str, Owner]:
    """What the account wrote is its own, and so is what it accepted."""
    known, owner = bound.owners, Owner(account=account)
    seen = [*marks.item_marks(sent.api, sent.items), *marks.reply_marks(reply)]
    new = {mark: owner for mark in seen if mark not in known}
    before = ""
    for blob in [*(blob for item in sent.items for blob in item.blobs), *reply.blobs]:
        if blob.kind == "thinking" and blob.digest != before:
            if blob.digest in new:
                new[blob.digest] = Owner(account=account, variant=variant, after=before)
            before = blob.digest
    return new
