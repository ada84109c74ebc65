"""What one request carries that belongs to an account."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.records import Scope
from litellm_context_relay.providers.dialects import keeps_responses, reads_compactions
from litellm_context_relay.replay.blobs import Owner
from litellm_context_relay.replay.chains import ChainId, ChainPointer
from litellm_context_relay.wire import Conversation, Reply
from litellm_context_relay.wire.apis import FORMATS


@dataclass(frozen=True, slots=True)
class HistoryRef:
    """A `previous_response_id`, compaction item or item reference, which names history outside the request."""

    what: str
    """Which of those it is, for messages."""
    digest: str
    account: str | None
    pointer: ChainPointer | None
    stored: bool
    """Whether the whole history behind it is in Redis."""
    index: int = -1
    """The position of the compaction item in the request."""


@dataclass(frozen=True, slots=True)
class StoredPrefix:
    """The first `count` items of a history that its client resends, and the chain in which they may be stored."""

    place: ChainId
    count: int
    fingerprint: str
    tip: str = ""
    """The id of the last of them. Empty if they are not stored."""


@dataclass(slots=True)
class BoundState:
    """What one request carries that belongs to an account, and who owns it. Only `Replay` changes it."""

    scope: Scope
    conv: Conversation
    """As the client sent it."""
    owners: dict[str, Owner] = field(default_factory=dict)
    previous: HistoryRef | None = None
    compaction: HistoryRef | None = None
    references: dict[str, HistoryRef] = field(default_factory=dict)
    """By the digest of the id that an `item_reference` names."""
    owner: str | None = None
    """The account that holds the request's history, or a thing that it names."""
    pinned: str | None = None
    """Why the request cannot leave `owner`. None if it can, or if no owner is known."""
    stored_prefix: StoredPrefix | None = None
    replayed: Conversation | None = None
    """The request with its stored history in it, once that has been loaded."""
    removed: dict[str, set[str]] = field(default_factory=dict)
    """By account: the digests of what its last attempt went without, though no other account was known to own it."""

    unsaved: dict[str, Owner] = field(default_factory=dict)
    """The part of `owners` that was learned from this turn's hidden rounds, and is not in Redis yet."""

    def copy(self) -> "BoundState":
        """One to work on, which leaves this one as it is."""
        return replace(self, owners=dict(self.owners), references=dict(self.references), removed={}, unsaved={})

    @property
    def refs(self) -> list[HistoryRef]:
        return [ref for ref in (self.previous, self.compaction) if ref]

    @property
    def chained(self) -> bool:
        return bool(self.previous or self.compaction or self.references)

    @property
    def tokens(self) -> int | None:
        """The input and output tokens that were reported for the previous response."""
        return self.previous.pointer.tokens if self.previous and self.previous.pointer else None

    def needs_history(self, account: Account) -> bool:
        """Whether `account` must be sent `Replay.history`, because it cannot look the history up itself."""
        by_id = [*filter(None, [self.previous]), *self.references.values()]
        if any(ref.account not in (None, account.id) for ref in (*self.refs, *by_id)):
            return True
        if self.compaction and not reads_compactions(account):
            return True
        return any(ref.pointer and ref.stored and (ref.pointer.joined or not keeps_responses(account)) for ref in by_id)

    def readers(self, accounts: Iterable[Account]) -> frozenset[str] | None:
        """Where a part of the history has no known owner: the accounts that could be that owner."""
        unknown = [ref for ref in (*self.refs, *self.references.values()) if ref.account is None]
        conversation = FORMATS[self.conv.api].stores_history and self.conv.body.get("conversation")
        if not (unknown or (conversation and self.owner is None)):
            return None
        encrypted = unknown == [self.compaction]  # a ChatGPT login reads those, though it stores nothing
        return frozenset(a.id for a in accounts if keeps_responses(a) or (encrypted and a.provider == "chatgpt"))


@dataclass(frozen=True, slots=True)
class Accepted:
    """A request as an account has accepted it, and that account's reply."""

    bound: BoundState
    sent: Conversation
    account: str
    variant: str
    reply: Reply
    joined: bool = False
    """See `ChainPointer`."""
