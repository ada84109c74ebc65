"""What one request carries that belongs to an account."""

from dataclasses import dataclass, field

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.records import Scope
from litellm_context_relay.replay.blobs import Owner
from litellm_context_relay.replay.chains import Place, Pointer
from litellm_context_relay.replay.dialects import keeps_responses, reads_compactions
from litellm_context_relay.wire import Conversation


@dataclass(frozen=True, slots=True)
class Past:
    """A `previous_response_id` or a compaction item: history that is not in the request."""

    what: str
    digest: str
    account: str | None
    pointer: Pointer | None
    stored: bool
    index: int = -1
    """Of the compaction item."""


@dataclass(frozen=True, slots=True)
class Prefix:
    """Where a history that its client resends is stored, and how many of its items are there already."""

    place: Place
    count: int = 0
    tip: str = ""


@dataclass(slots=True)
class BoundState:
    """Lives as long as its request. Only `Replay` changes it."""

    scope: Scope
    conv: Conversation
    """As the client sent it."""
    owners: dict[str, Owner] = field(default_factory=dict)
    previous: Past | None = None
    compaction: Past | None = None
    owner: str | None = None
    """The account that holds the request's history, or a thing that it names."""
    pinned: str | None = None
    """Why the request cannot leave `owner`. None if it can, or if no owner is known."""
    stored_prefix: Prefix | None = None
    replayed: Conversation | None = None
    removed: dict[str, set[str]] = field(default_factory=dict)
    """By account: marks that were not known to be another's, and that its last attempt went without."""

    @property
    def pasts(self) -> list[Past]:
        return [past for past in (self.previous, self.compaction) if past]

    @property
    def chained(self) -> bool:
        return bool(self.previous or self.compaction)

    @property
    def session(self) -> str | None:
        """Of the turn that made the chain."""
        return next((past.pointer.session for past in self.pasts if past.pointer), None)

    @property
    def tokens(self) -> int | None:
        """The input and output that were reported for the previous response."""
        return self.previous.pointer.tokens if self.previous and self.previous.pointer else None

    def needs_history(self, account: Account) -> bool:
        """Whether `account` must be sent `Replay.history`, because it cannot look the history up itself."""
        if any(past.account not in (None, account.id) for past in self.pasts):
            return True
        if self.compaction and not reads_compactions(account):
            return True
        return self.previous is not None and self.previous.stored and not keeps_responses(account)
