"""The way back to an account that a session has left for a short fault, while its prompt cache is warm."""

import math
from dataclasses import dataclass, replace

from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.records import Fault
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.verdicts import Verdict

_CACHE_LIFE = 300
"""Seconds. No provider's prompt cache lasts less."""
_MOST_FAILED_RETURNS = 3
_SHORT_FAULTS = (Fault.RATE_LIMIT, Fault.SERVER, Fault.THROTTLED_REQUEST)


@dataclass(frozen=True, slots=True)
class WayBack:
    """The account that a session has left, and when it last had a turn there."""

    account: str
    used_at: float
    failed_returns: int = 0

    def is_open(self, settings: ComboSettings, now: float) -> bool:
        is_warm = now - self.used_at < _CACHE_LIFE
        return is_warm and self.failed_returns < _MOST_FAILED_RETURNS and settings.return_after < math.inf


def after_turn(
    back: WayBack | None, demand: Demand, left: Verdict | None, used_at: float, served_by: str | None, broke: set[str]
) -> WayBack | None:
    """The session's way back after a turn.

    `left` is the account that the turn has moved it from, where it last had a turn at `used_at`. `served_by` is the
    account that finished the answer, and `broke` are those whose streams broke.
    """
    if back and back.account == served_by:
        return None
    if back and (back.account in demand.tried or back.account in broke):
        back = replace(back, failed_returns=back.failed_returns + 1)
    is_kept = back and (demand.way_back or (left and left.id == back.account))
    if left and not is_kept and _has_short_fault(left, demand):
        return WayBack(left.id, used_at)
    return back


def _has_short_fault(verdict: Verdict, demand: Demand) -> bool:
    health, cooldown = verdict.health, verdict.candidate.state.cooldown
    if failure := health.outage or demand.tried.get(verdict.id):
        return failure.fault in _SHORT_FAULTS
    is_refusing = cooldown is not None and cooldown.fault is Fault.UNEXPLAINED
    return verdict.id == demand.avoid or (health.last_resort is not None and not is_refusing)
