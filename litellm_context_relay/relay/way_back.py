"""The way back to an account that a session has left for a short fault, while its prompt cache is warm."""

import math
from collections.abc import Sequence

from litellm_context_relay.accounts.health import RATE_LIMIT_SPAN
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.core.records import Fault
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.sessions.thread import Thread, WayBack

_CACHE_LIFE = 300
"""Seconds. No provider's prompt cache lasts less."""
_MOST_FAILED_RETURNS = 3
_SHORT_FAULTS = (Fault.RATE_LIMIT, Fault.SERVER, Fault.THROTTLED_REQUEST)


def open_way_back(thread: Thread, settings: ComboSettings, now: float) -> str | None:
    """The account to which the session goes back as soon as it can serve."""
    back = thread.way_back
    if back is None or back.failed_returns >= _MOST_FAILED_RETURNS or settings.return_after == math.inf:
        return None
    return back.account if now - back.used_at < _CACHE_LIFE else None


def next_way_back(thread: Thread, hits: Sequence[tuple[str, bool]], decision: Decision) -> WayBack | None:
    """`hits` are the accounts that answered in this turn, each with whether it broke. `decision` picked the last."""
    back, demand, (account, is_broken) = thread.way_back, decision.verdicts.demand, hits[-1]
    if back and back.account == account and not is_broken:
        return None
    if back and (back.account in demand.tried or (back.account, True) in hits):
        back = back.model_copy(update={"failed_returns": back.failed_returns + 1})
    home = thread.account or demand.avoid
    if home in (None, account) or demand.is_detour or (back and (demand.way_back or home == back.account)):
        return back
    left = decision.verdicts.get(home)
    return WayBack(account=left.id, used_at=thread.at) if left and _has_short_fault(left, decision) else back


def _has_short_fault(verdict: Verdict, decision: Decision) -> bool:
    demand, health, cooldown = decision.verdicts.demand, verdict.health, verdict.candidate.state.cooldown
    if verdict.retry_at and verdict.retry_at - decision.verdicts.now <= RATE_LIMIT_SPAN:
        return True
    if failure := health.outage or demand.tried.get(verdict.id):
        return failure.fault in _SHORT_FAULTS
    is_refusing = cooldown is not None and cooldown.fault is Fault.UNEXPLAINED
    return verdict.id == demand.avoid or (health.last_resort is not None and not is_refusing)
