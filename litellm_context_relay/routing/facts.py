"""What a routing decision is made from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from litellm_context_relay.core.records import Fault


@dataclass(frozen=True, slots=True)
class Tried:
    """How an account has failed this very request."""

    fault: Fault
    retry_at: float | None = None


@dataclass(frozen=True, slots=True)
class Demand:
    """What a request needs of an account, and where its session is."""

    needs: frozenset[str] = frozenset()
    modes: frozenset[str] | None = None
    """The kinds of model that can take this call type, where that is known."""
    tokens: int | None = None
    """The estimated size of the uncompacted request."""
    handoff_tokens: Mapping[str, int] = field(default_factory=dict)
    """By account: the size of the handoff that it would get."""
    no_margin: frozenset[str] = frozenset()
    """Accounts that are tried without the margin for a move, because nothing smaller can be sent."""
    ceilings: Mapping[str, int] = field(default_factory=dict)
    """By account: the largest estimate worth sending, after an overflow that its known window did not explain."""
    home: str | None = None
    """The account that the session is on."""
    since: float = 0
    """When the session came to that account."""
    at_user_turn: bool = True
    avoid: str | None = None
    """The account on which the session's last stream broke."""
    preferred: str | None = None
    """The account that an operator prefers."""
    chain_owner: str | None = None
    """The account that holds the part of the history which is not in the request."""
    pinned: str | None = None
    """Why only `chain_owner` can serve."""
    tried: Mapping[str, Tried] = field(default_factory=dict)
    roll: float = 0
    """A random number in [0, 1), for accounts that share new sessions."""

    @property
    def is_detour(self) -> bool:
        """One of LiteLLM's own limits turned this request away from its account, where the session stays."""
        at_home = self.tried.get(self.home or "")
        return at_home is not None and at_home.fault is Fault.LOCAL_LIMIT
