"""Keeps background summaries to a third of the quota that an account had left when they began.

Providers report a share used, not tokens. So each rise in that share is divided between summaries and turns, by the
tokens that this worker sent for each. Every worker sees the whole rise, so together they keep to one third.
"""

from dataclasses import dataclass

from cachetools import LRUCache

from litellm_context_relay.accounts.summary_queue import MOST_IN_BACKGROUND

_SHARE = 1 / 3


@dataclass(slots=True)
class _Spending:
    """All amounts but tokens are shares of the account's quota."""

    allowed: float
    counted_up_to: float
    """The account's use, as far as its rise has been divided."""
    spent: float = 0
    calls: int = 0
    turn_tokens: int = 0


class SummaryBudget:
    """What background summaries have taken of each account's current quota window."""

    def __init__(self) -> None:
        self._spending: LRUCache[str, _Spending] = LRUCache(10_000)

    def allows(self, account: str, used: float | None) -> bool:
        """Whether another call may start on an account that has `used` this much."""
        if used is None:
            return True
        spending = self._spending.get(account)
        if spending is None or used < spending.counted_up_to / 2:  # the first call, or the window has reset
            spending = self._spending[account] = _Spending((1 - used) * _SHARE, used)
        elif used > spending.counted_up_to and not spending.turn_tokens:
            spending.counted_up_to = used  # none of ours: the account is used elsewhere too
        usual_cost = spending.spent / max(spending.calls, 1)
        # Calls under way, here and on another worker, have yet to show in `spent`.
        return spending.spent + usual_cost * MOST_IN_BACKGROUND * 2 <= spending.allowed or spending.calls == 0

    def note_turn(self, account: str, tokens: int) -> None:
        if spending := self._spending.get(account):
            spending.turn_tokens += tokens

    def note_summary(self, account: str, tokens: int, used: float | None) -> None:
        """`used` is the account's use after the call."""
        spending = self._spending.get(account)
        if spending is None or used is None:
            return
        rise = max(used - spending.counted_up_to, 0)
        spending.spent += rise * tokens / max(tokens + spending.turn_tokens, 1)
        spending.counted_up_to, spending.turn_tokens = max(used, spending.counted_up_to), 0
        spending.calls += 1
