"""How large a request an account can take."""

import math
from dataclasses import dataclass

from litellm_context_relay.accounts.state import Candidate
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.routing.facts import Demand

TOO_LARGE = "context too large for target model"
_LEAST_OUTPUT = 256
_ANSWER_SHARE = 8
"""In a window that input and output share, the answer keeps one part in so many."""
_WORTH_TRYING = 2
"""Our estimate is no proof, so a request of up to this many windows is tried before it is refused."""


@dataclass(frozen=True, slots=True)
class Room:
    """The tokens that one account has for one request."""

    window: int
    limit: int
    """The largest estimate that fits, after the answer's room and any margin for a move."""
    certain: bool
    """False where only LiteLLM's catalogue, other sessions or a guess at attachments stand against a request."""
    answer: int = 0
    """What is kept free for the answer, where that shares the window."""
    hopeless_from: float = math.inf
    """A larger estimate is refused without a try."""


def room(candidate: Candidate, demand: Demand, home_provider: str | None, settings: ComboSettings) -> Room | None:
    """None where the window is unknown. `home_provider` is that of the account the estimate came from."""
    account, ceiling = candidate.account, demand.ceilings.get(candidate.account.id)
    stated = _stated_window(candidate)
    window, certain = _window(candidate, stated, demand.tokens or 0, ceiling)
    if window is None:
        return None
    limit, answer = window, 0
    if account.id not in demand.no_margin:
        answer = answer_room(window, demand.output_limit) if certain and _is_shared(candidate) else 0
        limit = window - answer
        if demand.home not in (None, account.id) and not demand.whole_window:
            same = account.provider == home_provider
            multiplier = settings.same_provider_multiplier if same else settings.cross_provider_multiplier
            limit = int(min(limit, window * (1 - settings.headroom)) / multiplier)
    guessed = (demand.tokens or 0) - demand.sure_tokens(account.id)
    hopeless_from = stated * _WORTH_TRYING + guessed if stated else math.inf
    if ceiling is not None:
        return Room(min(window, ceiling + answer), min(limit, ceiling), True, answer, hopeless_from)
    return Room(window, limit, certain and not 0 < (demand.tokens or 0) - limit <= guessed, answer, hopeless_from)


def answer_room(window: int, output_limit: int | None) -> int:
    """What the answer keeps of a window that it shares with the history."""
    return min(window // _ANSWER_SHARE, output_limit or window)


def output_room(candidate: Candidate, tokens: int, settings: ComboSettings) -> int | None:
    """The highest output limit that the account is known to take beside `tokens` of input."""
    limits = candidate.state.limits
    known = [candidate.account.max_output, limits and limits.max_output]
    if _is_shared(candidate) and (window := _stated_window(candidate)):
        with_margin = window - int(tokens * settings.same_provider_multiplier)
        known.append(max(with_margin, min(answer_room(window, None), window - tokens), _LEAST_OUTPUT))
    return min((size for size in known if size), default=None)


def _stated_window(candidate: Candidate) -> int | None:
    """The window by the word of the operator or of the provider."""
    account, limits = candidate.account, candidate.state.limits
    declared, learned = account.window if account.window_declared else None, limits.window if limits else None
    return min(declared, learned) if declared and learned else declared or learned


def _window(candidate: Candidate, stated: int | None, tokens: int, ceiling: int | None) -> tuple[int | None, bool]:
    """The smallest window that anything points to, and whether a larger request is compacted without a try."""
    limits, window = candidate.state.limits, stated or candidate.account.window or ceiling
    if limits and limits.truncates_at and limits.truncates_at < (window or math.inf):
        return limits.truncates_at, True  # a try would be cut in silence again
    # Where the request is within what else is known, only this guess stands against it.
    if limits and limits.refused and ceiling is None and (window is None or max(tokens, limits.refused) <= window):
        return limits.refused - 1, False
    return window, stated is not None


def _is_shared(candidate: Candidate) -> bool:
    return candidate.account.shared_window or bool(candidate.state.limits and candidate.state.limits.shared)
