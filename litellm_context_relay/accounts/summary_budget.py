"""Keeps background summaries to a third of the quota that an account had left when they began.

Providers report a share used, not tokens. So each rise in that share is divided between summaries and turns, by the
tokens that this worker sent for each. Every worker sees the whole rise, so together they keep to one third.
"""

from collections.abc import Callable
from dataclasses import dataclass

from cachetools import LRUCache

from litellm_context_relay.accounts.health import Health
from litellm_context_relay.accounts.summary_queue import MOST_IN_BACKGROUND

_SHARE = 1 / 3
_UNDATED_LIFE = 3600
"""Seconds after which the count starts again, for a quota whose reset is not known."""
_UNSEEN_CALLS = 2 * MOST_IN_BACKGROUND
"""Calls that may be under way, here and on another worker, and have yet to show in the account's use."""


@dataclass(slots=True)
class _Spending:
    """One quota window's summaries. All amounts but tokens are shares of the quota."""

    began_at_fill: float
    until: float
    counted_up_to: float
    """The account's use, as far as its rise has been divided."""
    spent: float = 0
    calls: int = 0
    turn_tokens: int = 0


class SummaryBudget:
    """What background summaries have taken of each account's current quota window."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._spending: LRUCache[str, _Spending] = LRUCache(10_000)

    def allows(self, account: str, health: Health) -> bool:
        """Whether another call may start."""
        if health.used is None:
            return True
        spending, fill, now = self._spending.get(account), health.fill, self._clock()
        if spending is None or now >= spending.until or fill < spending.began_at_fill:
            spending = self._spending[account] = _Spending(fill, health.resets_at or now + _UNDATED_LIFE, fill)
        elif not spending.turn_tokens:
            spending.counted_up_to = max(fill, spending.counted_up_to)  # none of that rise was this worker's
        usual_cost = spending.spent / max(spending.calls, 1)
        return spending.spent + usual_cost * _UNSEEN_CALLS <= (1 - spending.began_at_fill) * _SHARE

    def note_turn(self, account: str, tokens: int) -> None:
        if spending := self._spending.get(account):
            spending.turn_tokens += tokens

    def note_summary(self, account: str, tokens: int, health: Health) -> None:
        """`health` is the account's after the call."""
        if spending := self._spending.get(account):
            rise = max(health.fill - spending.counted_up_to, 0)
            spending.spent += rise * tokens / max(tokens + spending.turn_tokens, 1)
            spending.counted_up_to, spending.turn_tokens = spending.counted_up_to + rise, 0
            spending.calls += 1
