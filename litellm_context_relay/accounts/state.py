"""What is known about an account. Redis holds these records, so a field is only ever added, with a default."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

from pydantic import BaseModel

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.core.records import Fault, QuotaWindow

MEMORY = 3600
"""Seconds for which a record outlives what it says, so that strikes add up and late replies lose."""

CLOCK_TOLERANCE = 5
"""A record dated more than so many seconds ahead came from a worker whose clock is wrong, and loses to any other."""


class Reading(BaseModel, frozen=True):
    """A quota snapshot."""

    started: float
    """When the request that learned it began. A later start wins, whichever reply arrives last."""
    at: float
    windows: tuple[QuotaWindow, ...] = ()
    credits: bool = False
    quota_at: float = 0
    """When its windows that are no rate limits were read, which can be before `at`. 0 if it has none."""
    fingerprint: str = ""
    """Of the credential that it was learned with. Another credential starts afresh."""


class Cooldown(BaseModel, frozen=True):
    """An account's last failure. With no fault, it records a success that ended one."""

    started: float
    at: float
    fault: Fault | None = None
    until: float = 0
    strikes: int = 0
    """How many cooldowns of this kind have followed one another."""
    guessed: bool = False
    """`until` is our own guess, not the provider's word."""
    tries: int = 0
    """How often the account has failed again since the first of them."""
    sessions: tuple[str, ...] = ()
    """After unexplained refusals: digests of the last sessions that it refused and other accounts then served."""
    message: str = ""
    """The provider's words for the last of those refusals."""
    fingerprint: str = ""


class SizeHint(BaseModel, frozen=True):
    """One session's request that an account refused for its size without stating a limit, or cut in silence."""

    session: str
    tokens: int
    """Our estimate of a refused request, or what the account reported for a cut one."""
    cut: bool = False


class Limits(BaseModel, frozen=True):
    """What an account has shown that it cannot take."""

    started: float
    window: int | None = None
    """The context window that it stated in an error."""
    shared: bool = False
    """The output limit counts towards the window."""
    max_output: int | None = None
    refused: int | None = None
    """The estimate from which it has refused three sessions without stating its window."""
    truncates_at: int | None = None
    """The tokens that it reported for three sessions' far longer prompts, which it must have cut in silence."""
    hints: tuple[SizeHint, ...] = ()
    chat_only: bool = False
    """It has only the chat API, so the other two reach it through LiteLLM's bridge."""


@dataclass(frozen=True, slots=True)
class AccountState:
    """All of one account's records."""

    reading: Reading | None = None
    cooldown: Cooldown | None = None
    limits: Limits | None = None
    counted: tuple[QuotaWindow, ...] = ()
    """The windows of a declared quota."""

    def of_credential(self, fingerprint: str) -> "AccountState":
        """Without what was learned with an earlier credential."""
        if self.cooldown and self.cooldown.fingerprint not in ("", fingerprint):
            return replace(self, cooldown=None).of_credential(fingerprint)
        is_stale = self.reading and self.reading.fingerprint not in ("", fingerprint)
        return replace(self, reading=None) if is_stale else self

    def with_later(self, new: "AccountState", now: float) -> "AccountState":
        """Of each kind of record, the one from the request that started later."""
        return AccountState(
            _later(self.reading, new.reading, now),
            _later(self.cooldown, new.cooldown, now),
            _later(self.limits, new.limits, now),
            self.counted,
        )


NOTHING = AccountState()
Record = TypeVar("Record", Reading, Cooldown, Limits)


def _later(old: Record | None, new: Record | None, now: float) -> Record | None:
    return old if new is None or (old and new.started < old.started <= now + CLOCK_TOLERANCE) else new


@dataclass(frozen=True, slots=True)
class Candidate:
    """An account that LiteLLM's own rules allow for this request."""

    account: Account
    state: AccountState = field(default_factory=AccountState)
    disabled: bool = False
    signed_in: bool = True
