"""The accounts that no request may reach, whichever strategy routes it: disabled, or at an operator's limit."""

from collections.abc import Sequence

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.health import health
from litellm_context_relay.accounts.pool import Pool, Ranking
from litellm_context_relay.accounts.state import Candidate
from litellm_context_relay.relay.ports import Sender
from litellm_context_relay.relay.services import Services
from litellm_context_relay.store.budget import TimeBudget


async def barred_accounts(services: Services, combo: str, routes: Sequence[Route], sender: Sender) -> frozenset[str]:
    """For a call that is no turn, such as `count_tokens`. In observe mode nothing is barred."""
    with TimeBudget():
        await services.refresh_accounts(routes)
    if services.tracker.orders.mode(combo, services.settings.for_combo(combo).mode) == "observe":
        return frozenset()
    return barred_in(services.tracker.pool(Ranking(routes)), sender, services.clock())


def barred_in(pool: Pool, sender: Sender, now: float) -> frozenset[str]:
    def is_barred(each: Candidate) -> bool:
        is_spent = any(window.used >= 1 and (window.resets_at or 0) > now for window in each.state.counted)
        is_reserved = health(each.account, each.state, now, sender.ids).reserved_until
        return bool(each.disabled or each.account.problem or is_spent or is_reserved)

    return frozenset(account for account in pool.ranking.routes if is_barred(pool.candidate(account)))
