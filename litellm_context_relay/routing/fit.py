"""How large a request an account can take."""

from dataclasses import dataclass

from litellm_context_relay.accounts.state import Candidate
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.routing.facts import Demand

TOO_LARGE = "context too large for target model"
_LEAST_OUTPUT = 256


@dataclass(frozen=True, slots=True)
class Room:
    """The tokens that one account has for one request."""

    window: int
    limit: int
    """The largest estimate that fits, after any margin for a move."""
    certain: bool
    """False where only LiteLLM's catalogue or another request's overflow says so. Such a window is tried."""


def room(candidate: Candidate, demand: Demand, home_provider: str | None, settings: ComboSettings) -> Room | None:
    """None where the window is unknown. `home_provider` is that of the account the estimate came from."""
    account, limits = candidate.account, candidate.state.limits
    known = (account.window if account.window_declared else None, limits and limits.window)
    stated = min((size for size in known if size), default=None)
    ceiling = demand.ceilings.get(account.id)
    window, certain = stated or account.window or ceiling, stated is not None
    if limits and limits.refused and ceiling is None:
        bound = limits.refused - 1
        # Where the request is within what else is known, only this guess stands against it.
        if window is None or (bound < window and (demand.tokens or 0) <= window):
            window, certain = bound, False
    if window is None:
        return None
    limit = window
    if demand.home not in (None, account.id) and account.id not in demand.no_margin:
        same = account.provider == home_provider
        multiplier = settings.same_provider_multiplier if same else settings.cross_provider_multiplier
        limit = int(window * (1 - settings.headroom) / multiplier)
    if ceiling is not None:
        return Room(min(window, ceiling), min(limit, ceiling), certain=True)
    return Room(window, limit, certain)


def output_room(candidate: Candidate, tokens: int | None, settings: ComboSettings) -> int | None:
    """The highest output limit that the account is known to take beside `tokens` of input."""
    limits = candidate.state.limits
    known = [candidate.account.max_output, limits and limits.max_output]
    if limits and limits.shared and limits.window and tokens is not None:
        known.append(max(limits.window - int(tokens * settings.same_provider_multiplier), _LEAST_OUTPUT))
    return min((size for size in known if size), default=None)
