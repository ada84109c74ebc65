"""What a routing decision is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from litellm_context_relay.adapting.reduction import Reduction
from litellm_context_relay.core.records import Fault


@dataclass(frozen=True, slots=True)
class Tried:
    """How an account has failed this very request."""

    fault: Fault
    retry_at: float | None = None
    wait: float = 0
    """How long this request leaves it alone after that failure. It doubles with each further one."""
    next_try: float = 0
    lacking: tuple[str, ...] = ()
    """The parameters or abilities that it turned out not to support."""

    def is_over(self, now: float) -> bool:
        """Whether this request may try the account again."""
        return self.retry_at is not None and self.next_try <= now


@dataclass(frozen=True, slots=True)
class Demand:
    """What a request needs of an account, where its session is, and what its attempts so far rule out."""

    needs: frozenset[str] = frozenset()
    """Abilities, such as `tools` or `images`."""
    optional_needs: frozenset[str] = frozenset()
    """Those of `needs` that a reduced request does without."""
    modes: frozenset[str] | None = None
    """The kinds of model that can take this call type, where that is known."""
    sender_ids: frozenset[str] = frozenset()
    """The names by which a reserve may be open to the caller."""
    roll: float = 0
    """A random number in [0, 1), for accounts that share new sessions."""

    tokens: int | None = None
    """The estimated size of the uncompacted request."""
    guessed: int = 0
    """The part of `tokens` that is for pictures, files and sounds which no provider has counted."""
    output_limit: int | None = None
    whole_window: bool = False
    """It is the client's own request for a compaction, which gets no margin."""
    handoff_tokens: Mapping[str, int] = field(default_factory=dict)
    """By account: the size of the handoff that it would get."""

    home: str | None = None
    """The account that the session is on."""
    home_over_budget: bool = False
    """A budget of LiteLLM's own has taken that account out."""
    since: float = 0
    """When the session came to that account."""
    at_user_turn: bool = True
    avoid: str | None = None
    """The account on which the session's last stream broke."""
    broke_twice: bool = False
    """The one before broke there too."""
    way_back: str | None = None
    """The account that the session left for a short fault, and whose prompt cache is still warm."""
    model: str | None = None
    """The model that began the answer, for a request that asks for the rest of it."""
    strayed: frozenset[str] = frozenset()
    """Accounts whose answer to that request did not join."""
    preferred: str | None = None
    """The account that an operator prefers."""
    chain_owner: str | None = None
    """The account that holds the part of the history which is not in the request."""
    pinned: str | None = None
    """Why only `chain_owner` can serve."""

    readers: frozenset[str] | None = None
    """Set where a part of the history is not in the request and its owner is unknown: the accounts that may have it."""
    tried: Mapping[str, Tried] = field(default_factory=dict)
    refusing_models: tuple[str, ...] = ()
    """The model of each account that gave an unexplained refusal."""
    no_margin: frozenset[str] = frozenset()
    """Accounts that get their whole window, because nothing smaller can be sent."""
    ceilings: Mapping[str, int] = field(default_factory=dict)
    """By account: the largest estimate worth sending, after an overflow that its known window did not explain."""
    overflowed: frozenset[str] = frozenset()
    """Accounts that have themselves said that this request is too large."""
    reductions: Mapping[str, Reduction] = field(default_factory=dict)
    """By account: what must be left out, since it has refused the pictures, files, bytes or reasoning."""

    def sure_tokens(self, account: str) -> int:
        """The size by which the request may be compacted or refused. A guess counts only after a refusal."""
        return (self.tokens or 0) - (0 if account in self.overflowed else self.guessed)

    @property
    def is_detour(self) -> bool:
        """One of LiteLLM's own limits turned this request away from its account, where the session stays."""
        at_home = self.tried.get(self.home or "")
        return at_home is not None and at_home.fault is Fault.LOCAL_LIMIT
