"""The one record of what a request has learned from its attempts. Each step makes a new one."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace

from litellm_context_relay.routing.facts import Demand, Tried
from litellm_context_relay.wire.joining import Seam


@dataclass(frozen=True, slots=True)
class Correction:
    """How the request is changed for one account, because of what that account has refused."""

    count: int = 0
    scale: float = 1
    """The account's tokens for each of ours, as an overflow has shown."""
    output_limit: int | None = None
    strip_all_state: bool = False
    """Also remove reasoning and ids whose owner is not known."""
    without_handoff: bool = False
    without_additions: bool = False
    """Leave out the recall tool and all that was recalled."""
    bridge: bool = False
    """Send it through LiteLLM's chat bridge."""
    without_dialect: bool = False
    """Leave out our changes for the model's dialect, since the table of those may be wrong."""


_NO_CORRECTION = Correction()


@dataclass(frozen=True, slots=True)
class FailoverState:
    """All that one request has learned from its attempts so far."""

    demand: Demand
    corrections: Mapping[str, Correction] = field(default_factory=dict)
    error_from: str | None = None
    """The account whose own error the caller gets if no other serves."""
    retry_on: str | None = None
    """The last account whose failure may pass by itself. It keeps the operator's `num_retries`."""
    retries: int = 0
    claims: Mapping[tuple[str, str], bool] = field(default_factory=dict)
    """By job and account: whether this request has won the right to try an account that is out."""
    fallen_back: Set[str] = frozenset()
    """The occasions on which the operator's fallbacks have been tried."""
    seam: Seam | None = None
    """Set while the request asks for the rest of a broken answer."""
    is_over: bool = False
    """No other account may be asked."""

    def correction(self, account: str) -> Correction:
        return self.corrections.get(account) or _NO_CORRECTION

    def corrected(self, account: str, correction: Correction) -> "FailoverState":
        return replace(self, corrections={**self.corrections, account: correction})

    def without(self, account: str, tried: Tried) -> "FailoverState":
        """The state in which that account is not picked again, or not before `tried.retry_at`."""
        return replace(self, demand=replace(self.demand, tried={**self.demand.tried, account: tried}))

    def with_retry(self) -> "FailoverState":
        """The state in which `retry_on` can be picked again."""
        tried = {account: how for account, how in self.demand.tried.items() if account != self.retry_on}
        error_from = None if self.error_from == self.retry_on else self.error_from
        demand = replace(self.demand, tried=tried)
        return replace(self, demand=demand, error_from=error_from, retry_on=None, retries=self.retries + 1)
