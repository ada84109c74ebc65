"""Frozen types that every layer shares. Times are epoch seconds, and shares are fractions of 1."""

import math
from dataclasses import dataclass, field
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
    PROXY_ERROR = "error in the proxy"
    """Code in the proxy raised, such as a hook of the operator's. It says nothing of the account or the request."""
    REQUEST = "bad request"
    """A refusal of policy, or the caller's own doing. No other account is asked."""
    UNEXPLAINED = "unexplained refusal"
    """Any other 4xx. Another account is asked for a second opinion."""
    THROTTLED_REQUEST = "request throttled"
    """A 429 about this request alone."""
    TOO_MANY_BYTES = "too many bytes"
    PICTURES = "pictures refused"
    FILES = "files refused"
    REASONING = "reasoning refused"
    NO_ENDPOINT = "no such endpoint"
    """A 404 or 405 that names no resource, as a server gives that speaks only chat."""


@dataclass(frozen=True, slots=True)
class Failure:
    """What a failed attempt means."""

    fault: Fault
    status: int | None = None
    retry_at: float | None = None
    """When the provider said that it will serve again. It is never a guess of ours."""
    limit: int | None = None
    """The stated maximum of what was exceeded: tokens, bytes, or a count of pictures or files, which may be 0."""
    size: int | None = None
    """The stated size of the input in tokens."""
    max_output: int | None = None
    """OUTPUT_LIMIT only: an output limit that the account would accept for this request."""
    shared_window: bool = False
    """OUTPUT_LIMIT only: input and output together were over `limit`, the window."""
    message: str = field(default="", compare=False)
    """The provider's own words as one short line, without credentials and without what it quoted of the prompt."""


@dataclass(frozen=True, slots=True)
class Scope:
    """Whose conversation this is. Nothing stored under one caller is ever read for another."""

    caller: str
    """A short digest of the proxy API key, the user or the bearer token."""
    combo: str
    session: str
    """The client's id where it is plain, else a digest of it, else a label of our own."""
    sealed: bool = field(default=False, compare=False)
    """The request's logs are redacted, so its text is encrypted before it is stored."""
    began: float = field(default=math.inf, compare=False)
    """When the request began. A `forget` after that deletes what it stores."""
