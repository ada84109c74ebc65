"""One verdict for each account: whether it can serve this request, and why."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto

from litellm_context_relay.accounts.health import Health, health
from litellm_context_relay.accounts.state import Candidate
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.records import Fault
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.fit import TOO_LARGE, Room, room

_OPINIONS_PER_MODEL = 2


class Block(Enum):
    """Why an account cannot take a request as it is."""

    DISABLED = auto()
    NO_CREDENTIALS = auto()
    PINNED = auto()
    RESERVED = auto()
    """All that is left of its quota is a reserve, which is not this caller's."""
    OUT = auto()
    FAILED = auto()
    """It failed this request without being cooled for it, or its model did twice."""
    INCOMPATIBLE = auto()
    MEDIA = auto()
    """It can take the request without some of its pictures, files, reasoning or sampling hints."""
    SIZE = auto()


class Tier(IntEnum):
    """Any account of a lower tier is used before one of a higher."""

    GOOD = 0
    DRAINING = 1
    OTHER_MODEL = 2
    """Another model began the answer that is to be resumed."""
    LAST_RESORT = 3
    BROKE = 4
    """This session's last stream broke there. A second break would cost the client another retry."""
    DOUBTFUL = 5
    """Its answer did not join, or another account of its model has refused and the second opinion was no better."""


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

    @property
    def is_out(self) -> bool:
        """It is back at `retry_at`."""
        return self.block in (Block.OUT, Block.RESERVED)

    @property
    def must_compact(self) -> bool:
        return not self.fits and self.room is not None and self.room.certain

    def takes_whole(self, demand: Demand) -> bool:
        """Whether it would take the request as it is, once it is no longer out."""
        return self.fits and _incompatible(self.candidate, demand) is None

    def next_try(self, demand: Demand) -> float:
        """When this request may try an account that is out. That is after `retry_at` once it has been refused often."""
        tried = demand.tried.get(self.id)
        return max(self.retry_at or 0, tried.next_try if tried else 0)


_Rejection = tuple[Block | None, str, float | None]
_OPEN: _Rejection = (None, "", None)


def judge(
    candidate: Candidate, demand: Demand, home_provider: str | None, settings: ComboSettings, now: float
) -> Verdict:
    """`home_provider` is that of the account which the session is on."""
    account = candidate.account
    account_health = health(account, candidate.state, now, demand.sender_ids)
    space = room(candidate, demand, home_provider, settings)
    fits = not (space and demand.tokens) or demand.tokens + demand.handoff_tokens.get(account.id, 0) <= space.limit
    tier, tier_reason = _tier(candidate, account_health, demand, settings)
    block, reason, retry_at = (
        _unusable(candidate, demand)
        or _out(account_health, now)
        or _failed(candidate, demand, now)
        or _incompatible(candidate, demand)
        or _OPEN
    )
    if block is None and not fits:
        block, reason = Block.SIZE, TOO_LARGE
    return Verdict(candidate, account_health, space, fits, reason or tier_reason, block, tier, retry_at)


def _unusable(candidate: Candidate, demand: Demand) -> _Rejection | None:
    if candidate.disabled:
        return Block.DISABLED, "disabled by an operator", None
    if candidate.account.paused:
        return Block.DISABLED, "paused in LiteLLM", None
    if candidate.account.problem:  # it may have a quota or a reserve that we cannot read
        return Block.DISABLED, candidate.account.problem, None
    if not candidate.signed_in:
        return Block.NO_CREDENTIALS, "missing credentials", None
    if demand.pinned and demand.chain_owner not in (None, candidate.account.id):
        return Block.PINNED, demand.pinned, None
    if demand.readers is not None and candidate.account.id not in demand.readers:
        return Block.PINNED, "it cannot read the history that this request only points to", None
    return None


def _out(account_health: Health, now: float) -> _Rejection | None:
    outage, reserved_until = account_health.outage, account_health.reserved_until
    if outage and outage.until >= (reserved_until or 0):
        return _cooling(outage.cause or outage.fault, outage.until, now)
    if reserved_until:
        return Block.RESERVED, f"only its reserve is left, back in {describe(reserved_until - now)}", reserved_until
    return None


def _failed(candidate: Candidate, demand: Demand, now: float) -> _Rejection | None:
    tried = demand.tried.get(candidate.account.id)
    if tried and tried.retry_at is None:
        reason = f"model does not support {', '.join(tried.lacking)}" if tried.lacking else tried.fault.value
        return Block.FAILED, TOO_LARGE if tried.fault is Fault.OVERFLOW else reason, None
    if demand.refusing_models.count(candidate.account.model) >= _OPINIONS_PER_MODEL:
        return Block.FAILED, "not asked, as two other accounts of its model have refused this request", None
    if tried and tried.retry_at is not None and tried.next_try > now:
        return _cooling(tried.fault, max(tried.retry_at, now), now)
    return None


def _cooling(cause: str, until: float, now: float) -> _Rejection:
    return Block.OUT, f"{cause}, back in {describe(until - now)}", until


def _incompatible(candidate: Candidate, demand: Demand) -> _Rejection | None:
    account = candidate.account
    if demand.modes and account.mode and account.mode not in demand.modes:
        return Block.INCOMPATIBLE, "model does not support this call type", None
    if account.lacks and (lacking := account.lacks & demand.needs):
        block = Block.MEDIA if lacking <= demand.optional_needs else Block.INCOMPATIBLE
        return block, f"model does not support {', '.join(sorted(lacking))}", None
    if reduction := demand.reductions.get(account.id):
        return Block.MEDIA, f"it cannot take this request's {reduction.describe()}", None
    return None


def _tier(candidate: Candidate, account_health: Health, demand: Demand, settings: ComboSettings) -> tuple[Tier, str]:
    account = candidate.account
    if len(demand.refusing_models) > 1 and account.model in demand.refusing_models:
        return Tier.DOUBTFUL, "another account of its model has refused this request"
    if account.id in demand.strayed:
        return Tier.DOUBTFUL, "its answer did not join the broken one"
    if account.id == demand.avoid:
        return Tier.BROKE, "its last stream broke"
    if last_resort := account_health.last_resort:
        return Tier.LAST_RESORT, last_resort
    if demand.model not in (None, account.model_name):
        return Tier.OTHER_MODEL, "another model began the answer"
    if account_health.used is None:
        return Tier.GOOD, "ready"
    tier = Tier.DRAINING if account_health.fill >= settings.rotate_threshold else Tier.GOOD
    reserve = f", and the last {1 - account_health.usable:.0%} is a reserve" if account_health.usable < 1 else ""
    return tier, f"{account_health.used:.0%} of quota used{reserve}"
