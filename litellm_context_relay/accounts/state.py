"""What is known about an account. Redis holds these records, so a field is only ever added, with a default."""

from dataclasses import dataclass, field

from pydantic import BaseModel

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.records import Fault, QuotaWindow


class Reading(BaseModel, frozen=True):
    """A quota snapshot."""

    started: float
    """When the request that learned it began. A later start wins, whichever reply arrives last."""
    at: float
    windows: tuple[QuotaWindow, ...] = ()
    credits: bool = False


class Cooldown(BaseModel, frozen=True):
    """An account's last failure. With no fault, it records a success that ended one."""

    started: float
    at: float
    fault: Fault | None = None
    until: float = 0
    strikes: int = 0


class Limits(BaseModel):
    """Sizes that the provider stated in an error."""

    started: float
    window: int | None = None
    shared: bool = False
    """The output limit counts towards the window."""
    max_output: int | None = None
    refused: int | None = None
    """The smallest estimate that it refused without stating its window."""


@dataclass(frozen=True, slots=True)
class AccountState:
    reading: Reading | None = None
    cooldown: Cooldown | None = None
    limits: Limits | None = None
    counted: tuple[QuotaWindow, ...] = ()
    """The windows of a declared quota."""


@dataclass(frozen=True, slots=True)
class Candidate:
    """An account that LiteLLM's own rules allow for this request."""

    account: Account
    state: AccountState = field(default_factory=AccountState)
    disabled: bool = False
    signed_in: bool = True
