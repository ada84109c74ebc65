"""The steps that one request takes: look up, resolve, perhaps replay, clean, and remember."""

import time
from collections.abc import Callable
from dataclasses import replace

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.errors import StoreError, UnreadableRequest
from litellm_context_relay.core.records import Json, Scope
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.replay import owned
from litellm_context_relay.replay.assembly import as_input, is_history, merge, unfold
from litellm_context_relay.replay.blobs import NOBODY, Owner, OwnerStore
from litellm_context_relay.replay.bound import Accepted, BoundState, HistoryRef
from litellm_context_relay.replay.chains import ChainItem, ChainPointer, ChainStore, is_stored
from litellm_context_relay.replay.cleaning import clean
from litellm_context_relay.replay.owned import owner_of, reference_digest, references_in
from litellm_context_relay.replay.recording import OWNER_TTL, ChainRecorder, resent_prefix, response_digest
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.client import RedisClient
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.wire import Blob, Conversation
from litellm_context_relay.wire.apis import FORMATS
from litellm_context_relay.wire.opaque import open_response_id
from litellm_context_relay.wire.values import digest_of

MAX_FILES = 64
"""Of one request's files, so many are tracked across sessions. One is enough to pin it."""
_INLINE_ITEMS = 500


class Replay:
    """Knows which account owns what a request carries, and rebuilds the request for another."""

    def __init__(
        self, redis: RedisClient, keys: Keys, stored_text: StoredText, clock: Callable[[], float] = time.time
    ) -> None:
        self._redis = redis
        self._owners = OwnerStore(keys)
        self._chains = ChainStore(redis, keys, stored_text)
        self._clock = clock

    def lookup(self, batch: Batch, scope: Scope, conv: Conversation) -> Callable[[], BoundState]:
        """Adds the reads that this request needs, often none, to its batch. `scope.session` may still be empty.

        If the batch fails, the result holds only what this worker and the request know.
        """
        if not scope.session:
            # Every turn must find the same records, so the conversation's first message names them.
            scope = replace(scope, session=f"~{conv.prefix(conv.lead + 1)}")
        files = owned.files_of(conv)
        digests = dict.fromkeys([*owned.digests_in_items(conv.items), *(blob.digest for blob in files)])
        owners = self._owners.read(batch, scope, digests, _tracked(files))
        add_refs = self._look_up_refs(batch, scope, conv) if FORMATS[conv.api].stores_history else None

        def bound_state() -> BoundState:
            bound = BoundState(scope, conv, owners())
            if add_refs:
                add_refs(bound)
            _find_owner(bound, files)
            return bound

        return bound_state

    def _look_up_refs(self, batch: Batch, scope: Scope, conv: Conversation) -> Callable[[BoundState], None]:
        chains, previous, compaction = self._chains, conv.previous_id, owned.last_compaction(conv)
        resent = resent_prefix(conv, scope) if conv.may_chain and not (previous or compaction) else None
        of_items = chains.read_item_pointers(batch, scope, references_in(conv.raws))
        of_previous = previous and chains.read_pointer(batch, scope, response_digest(previous))
        of_compaction = compaction and chains.read_pointer(batch, scope, compaction[1].digest)
        tip = resent and chains.read_tip(batch, scope, resent.place, resent.fingerprint)

        def add_refs(bound: BoundState) -> None:
            if of_previous:
                named = open_response_id(previous)[0]
                bound.previous = self._ref("previous_response_id", response_digest(previous), named, of_previous())
            if compaction and of_compaction:
                index, blob = compaction
                named = (owner_of(blob, bound.owners) or NOBODY).account
                bound.compaction = self._ref("compaction item", blob.digest, named, of_compaction(), index)
            if resent and tip:
                bound.stored_prefix = replace(resent, tip=tip.value) if _is_item_id(tip.value) else resent
            for name, pointer in of_items().items():
                bound.references[name] = self._ref(
                    "item_reference", name, bound.owners.get(name, NOBODY).account, pointer
                )

        return add_refs

    def _ref(self, what: str, digest: str, named: str | None, pointer: ChainPointer | None, at: int = -1) -> HistoryRef:
        """`named` is its owner by any other evidence."""
        account = pointer.account if pointer else named or None
        return HistoryRef(what, digest, account, pointer, is_stored(pointer, self._clock()), at)

    async def history(self, bound: BoundState) -> Conversation | None:
        """The request with its whole history in it. None if that is not stored, and `bound` is then pinned."""
        if bound.replayed or not bound.chained:
            return bound.replayed or bound.conv
        try:
            histories = [await self._load(bound.scope, ref) for ref in bound.refs]
            if len(whole := [history for history in histories if history is not None]) == len(histories):
                large = sum(map(len, whole)) > _INLINE_ITEMS
                expanded = await in_thread(_expand, bound, whole) if large else _expand(bound, whole)
                bound.replayed = await self._with_referred_items(bound, expanded)
        except (StoreError, UnreadableRequest):
            pass  # the client reports an outage, and either way the request stays where its history is
        if bound.replayed is None and bound.owner:
            bound.pinned = bound.pinned or _not_stored([*bound.refs, *bound.references.values()][0], bound.owner)
        return bound.replayed

    async def joined_output(self, scope: Scope, response_id: str) -> list[Json] | None:
        """The output that the client was given, where the provider's own copy differs. Raises StoreError."""
        read = await self._redis.send_one(self._chains.read_pointer, scope, response_digest(response_id))
        ref = self._ref("response", "", None, read())
        items = await self._load(scope, ref) if ref.pointer and ref.pointer.joined and ref.pointer.outputs else None
        return [stored.item for stored in items[-ref.pointer.outputs :]] if items and ref.pointer else None

    async def _with_referred_items(self, bound: BoundState, conv: Conversation) -> Conversation:
        """`conv` with each stored item in the place of its reference. Any other reference pins the request."""
        if not (names := references_in(conv.raws)):
            return conv
        read = await self._redis.send_one(self._chains.read_item_pointers, bound.scope, names)
        pointers, now = {name: pointer for name, pointer in read().items() if pointer}, self._clock()
        items = await self._chains.load_items(bound.scope, {n: p for n, p in pointers.items() if is_stored(p, now)})
        _note_makers(bound, list(items.values()))
        for name in (name for name in names if name not in items and not bound.pinned):
            account = pointers[name].account if name in pointers else None
            ref = bound.references.setdefault(name, HistoryRef("item_reference", name, account, None, False))
            if ref.account:
                bound.owner, bound.pinned = ref.account, _not_stored(ref, ref.account)
        raws = conv.raws
        return conv.with_items(
            [found.item if (found := items.get(reference_digest(raw) or "")) else raw for raw in raws]
        )

    async def _load(self, scope: Scope, ref: HistoryRef) -> list[ChainItem] | None:
        if ref.stored and ref.pointer and ref.pointer.place:
            return await self._chains.load(scope, ref.pointer.place, ref.pointer.tip)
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
        own = {digest for digest in gone if owners.get(digest, NOBODY).account == account.id} if thorough else set()
        bound.removed[account.id] = own | (gone - owners.keys())
        return cleaned

    def learn(self, accepted: Accepted) -> None:
        """Notes the owners in a round that the client does not see, for the next round. `remember` stores them."""
        learned = _new_owners(accepted)
        accepted.bound.owners |= learned
        accepted.bound.unsaved |= learned

    def remember(
        self, batch: Batch, scope: Scope, accepted: Accepted, history_ttl: float, guarded: bool = False
    ) -> None:
        """Adds the writes for a reply. Of a broken stream only the owners are kept, as clients resend its items.

        `guarded`: a guardrail may yet change the reply, so its text waits for a call of `record`.
        """
        bound, sent, account, reply = accepted.bound, accepted.sent, accepted.account, accepted.reply
        if not (reply.started or reply.finished):
            return
        ttl = max(history_ttl, OWNER_TTL)
        removed = bound.removed.get(account, set()) | reply.spoiled
        new = bound.unsaved | _new_owners(accepted) | dict.fromkeys(removed, NOBODY)
        self._owners.disown(batch, bound.scope, removed & bound.owners.keys())
        if new or bound.owners:
            self._owners.record(batch, bound.scope, new, ttl, listed_under=scope)
        for digest in _tracked(owned.files_of(sent) | {blob: "" for blob in reply.blobs if blob.kind == "file"}):
            self._owners.record_file(batch, scope, digest, account, ttl)
        if FORMATS[sent.api].stores_history and reply.finished:
            self.record(batch, scope, accepted, 0 if guarded else history_ttl)

    def record(self, batch: Batch, scope: Scope, accepted: Accepted, ttl: float) -> None:
        """Adds a finished Responses turn to its chain. With a `ttl` of 0, only its owner is stored."""
        ChainRecorder(accepted, scope).record(batch, self._chains, ttl, self._clock())


def _is_item_id(value: object) -> bool:
    return isinstance(value, str) and len(value) == len(digest_of("")) and value.isalnum()


def _tracked(files: dict[Blob, str]) -> list[str]:
    return [blob.digest for blob in files][:MAX_FILES]


def _not_stored(ref: HistoryRef, owner: str) -> str:
    return f"The history behind this request's {ref.what} is not stored here, so only {owner} can continue it."


def _find_owner(bound: BoundState, files: dict[Blob, str]) -> None:
    held = [(what, (owner_of(blob, bound.owners) or NOBODY).account) for blob, what in files.items()]
    held += [(ref.pointer.holds, ref.pointer.account) for ref in bound.refs if ref.pointer and ref.pointer.holds]
    for what, account in held:
        if account:
            bound.owner, bound.pinned = account, f"This conversation uses {what} that only {account} can read."
            return
    refs = [*bound.refs, *reversed(bound.references.values())]
    for ref in refs:
        if ref.account and not ref.stored:
            bound.owner, bound.pinned = ref.account, _not_stored(ref, ref.account)
            return
    bound.owner = next((ref.account for ref in refs if ref.account), None)


def _expand(bound: BoundState, histories: list[list[ChainItem]]) -> Conversation:
    """`histories` are the stored items of `bound.refs`. Their owners become known to `bound`."""
    raws: list[Json] = bound.conv.raws
    if ref := bound.compaction:
        raws = merge(unfold(histories[-1]), list(filter(is_history, raws[: ref.index]))) + raws[ref.index + 1 :]
    if bound.previous:
        raws = unfold(histories[0]) + raws
    _note_makers(bound, [stored for history in histories for stored in history])
    return bound.conv.with_fields(previous_response_id=None).with_items(raws)


def _note_makers(bound: BoundState, items: list[ChainItem]) -> None:
    makers = {key: Owner(account=key[0], variant=key[1]) for key in {(each.account, each.variant) for each in items}}
    for stored, item in zip(items, as_input([stored.item for stored in items]).items, strict=True):
        for digest in owned.digests_in_items([item]):
            bound.owners.setdefault(digest, makers[stored.account, stored.variant])


def _new_owners(accepted: Accepted) -> dict[str, Owner]:
    """The owners that a reply teaches: the account owns what it wrote, and what it accepted."""
    known, sent, reply = accepted.bound.owners, accepted.sent, accepted.reply
    seen = [*owned.digests_in_items(sent.items), *owned.digests_in_reply(reply)]
    new = dict.fromkeys((digest for digest in seen if digest not in known), Owner(account=accepted.account))
    before = ""
    for blob in [*(blob for item in sent.items for blob in item.blobs), *reply.blobs]:
        if blob.kind == "thinking" and blob.digest != before:
            if blob.digest in new:
                new[blob.digest] = Owner(account=accepted.account, variant=accepted.variant, after=before)
            before = blob.digest
    return new
