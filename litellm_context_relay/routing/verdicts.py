"""One verdict for each account: whether it can serve this request, and why."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto

from litellm_context_relay.accounts.health import Health, health
from litellm_context_relay.accounts.state import Candidate
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.records import Fault
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.fit import TOO_LARGE, Room, room


class Block(Enum):
    """Why an account cannot take a request as it is."""

    DISABLED = auto()
    NO_CREDENTIALS = auto()
    PINNED = auto()
    OUT = auto()
    FAILED = auto()
    """It failed this request, without being cooled for it."""
    INCOMPATIBLE = auto()
    SIZE = auto()


class Tier(IntEnum):
    """Any account of a lower tier is used before one of a higher."""

    GOOD = 0
    DRAINING = 1
    LAST_RESORT = 2


@dataclass(slots=True)
class Verdict:
    """One account's fitness for one request. Errors, headers and `status` all print its `reason`."""

    candidate: Candidate
    health: Health
    room: Room | None
    fits: bool
    reason: str
    block: Block | None = None
    tier: Tier = Tier.GOOD
    retry_at: float | None = None

    @property
    def id(self) -> str:
        return self.candidate.account.id


def judge(
    candidate: Candidate, demand: Demand, home_provider: str | None, settings: ComboSettings, now: float
) -> Verdict:
    account_health = health(candidate.account, candidate.state, now)
    space = room(candidate, demand, home_provider, settings)
    fits = (
        space is None
        or demand.tokens is None
        or demand.tokens + demand.handoff_tokens.get(candidate.account.id, 0) <= space.limit
    )
    tier, tier_reason = _tier(candidate, account_health, demand, settings)
    block, reason, retry_at = (
        _unusable(candidate, demand)
        or _out(candidate, account_health, demand, now)
        or _incompatible(candidate, demand)
        or _OPEN
    )
    if block is None and not fits:
        block, reason = Block.SIZE, TOO_LARGE
    return Verdict(candidate, account_health, space, fits, reason or tier_reason, block, tier, retry_at)


_Rejection = tuple[Block | None, str, float | None]
_OPEN: _Rejection = (None, "", None)


def _unusable(candidate: Candidate, demand: Demand) -> _Rejection | None:
    if candidate.disabled:
        return Block.DISABLED, "disabled by an operator", None
    if not candidate.signed_in:
        return Block.NO_CREDENTIALS, "missing credentials", None
    if demand.pinned and demand.chain_owner not in (None, candidate.account.id):
        return Block.PINNED, demand.pinned, None
    return None


def _out(candidate: Candidate, account_health: Health, demand: Demand, now: float) -> _Rejection | None:
    tried = demand.tried.get(candidate.account.id)
    if account_health.outage:
        return _cooling(account_health.outage.fault, account_health.outage.until, now)
    if tried and tried.retry_at is None:
        return Block.FAILED, TOO_LARGE if tried.fault is Fault.OVERFLOW else tried.fault.value, None
    if tried and tried.retry_at is not None and tried.retry_at > now:
        return _cooling(tried.fault, tried.retry_at, now)
    return None


def _cooling(fault: Fault, until: float, now: float) -> _Rejection:
    return Block.OUT, f"{fault.value}, back in {describe(until - now)}", until


def _incompatible(candidate: Candidate, demand: Demand) -> _Rejection | None:
    account = candidate.account
    if account.lacks and (lacking := account.lacks & demand.needs):
        return Block.INCOMPATIBLE, f"model does not support {', '.join(sorted(lacking))}", None
    if demand.modes and account.mode and account.mode not in demand.modes:
        return Block.INCOMPATIBLE, "model does not support this call type", None
    return None


def _tier(candidate: Candidate, account_health: Health, demand: Demand, settings: ComboSettings) -> tuple[Tier, str]:
    if candidate.account.id == demand.avoid:
        return Tier.LAST_RESORT, "its last stream broke"
    if account_health.last_resort_until:
        return Tier.LAST_RESORT, "recent server error"
    if account_health.used is None:
        return Tier.GOOD, "ready"
    tier = Tier.DRAINING if account_health.used >= settings.rotate_threshold else Tier.GOOD
    return tier, f"{account_health.used:.0%} of quota used"
