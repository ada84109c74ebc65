"""Frozen types that every layer shares. Times are epoch seconds, and shares are fractions of 1."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Literal

Json = dict[str, Any]
Api = Literal["chat", "responses", "messages"]

ANONYMOUS = "anonymous"
"""The caller of a request with no key, user or token. It may be anyone, so no text is stored under it."""


@dataclass(frozen=True, slots=True)
class QuotaWindow:
    """One period of an account's quota, such as its five hours or its week, as last reported."""

    name: str
    used: float
    resets_at: float | None = None
    length: float | None = None


Window = QuotaWindow


@dataclass(frozen=True, slots=True)
class Quota:
    """All the quota windows that an account reported at one time."""

    windows: tuple[QuotaWindow, ...]
    credits: bool = False
    """The provider goes on serving past 100%, for money."""


class Fault(StrEnum):
    """Why an attempt failed, in the kinds that are handled differently. Stored cooldowns hold these values."""

    SPENT = "spent quota"
    AUTH = "refused credentials"
    SIGNED_OUT = "missing credentials"
    RATE_LIMIT = "rate limit"
    SERVER = "server error"
    OVERFLOW = "context overflow"
    OVER_ALLOWANCE = "request larger than a minute's allowance"
    OUTPUT_LIMIT = "output limit too high"
    FOREIGN_STATE = "state of another account"
    UNSUPPORTED = "request not supported"
    LOCAL_LIMIT = "proxy limit"
    REQUEST = "bad request"


@dataclass(frozen=True, slots=True)
class Failure:
    """What a provider's error says. It holds none of the error's text, which may quote a key or a prompt."""

    fault: Fault
    status: int | None = None
    retry_at: float | None = None
    limit: int | None = None
    """The stated maximum in tokens: of the window, of the minute's allowance, or of the output."""
    size: int | None = None
    """The stated size of the input in tokens."""
    max_output: int | None = None
    """OUTPUT_LIMIT only: an output limit that the account would accept for this request."""
    shared_window: bool = False
    """OUTPUT_LIMIT only: input and output together were over `limit`, the window."""


@dataclass(frozen=True, slots=True)
class Scope:
    """Whose conversation this is. Nothing stored under one caller is ever read for another."""

    caller: str
    """A short digest of the proxy API key, the user or the bearer token."""
    combo: str
    session: str
    """The client's id where it is plain, else a digest of it, else a label made from the history."""
