"""Tries of an account that our own knowledge rules out, because that knowledge can be old or wrong."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from litellm_context_relay.accounts.size_guesses import without_guesses
from litellm_context_relay.accounts.state import AccountState
from litellm_context_relay.routing.decide import Decision, Verdicts, decide
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.fit import TOO_LARGE
from litellm_context_relay.routing.verdicts import Block, Verdict


def recheck(decision: Decision) -> Decision | None:
    """The decision that tries a cooling account or a guessed size, if `recheck_after` has passed since it was set."""
    verdicts = decision.verdicts
    long_ago = verdicts.now - verdicts.settings.recheck_after
    # An account that the decision did not look at would not be picked if it were back.
    passed = [verdict for verdict in verdicts.made.values() if verdict.block]
    due = [v for v in _cooling(passed, verdicts.demand) if _last_heard(v) <= long_ago]
    due += [v for v in passed if v.block is Block.SIZE and _guessed_at(v) <= long_ago]
    other = _as_if_back(due, verdicts)
    return None if other and other.compact and decision.pick else other


def doubt_a_guess(decision: Decision, taken: Collection[str] = ()) -> Decision | None:
    """For a request that has no account left: the decision that tries one which is out only by our guess.

    `taken` are the accounts whose try another request has claimed.
    """
    verdicts = decision.verdicts
    cooling = _cooling(verdicts, verdicts.demand)
    return _as_if_back([v for v in cooling if v.id not in taken and _next_try(v) <= verdicts.now], verdicts)


def try_as_it_is(decision: Decision) -> Decision | None:
    """For a request that is about to be refused: an account that only our estimate or a catalogue ruled out."""
    verdicts, demand = decision.verdicts, decision.verdicts.demand
    proven = {_kind(verdict) for verdict in verdicts if verdict.id in demand.overflowed}
    for verdict in verdicts:
        if verdict.block is Block.INCOMPATIBLE:
            return Decision(verdicts, verdict, verdict.must_compact)
        is_untried = verdict.block is Block.FAILED and verdict.reason == TOO_LARGE and _kind(verdict) not in proven
        if is_untried and verdict.room and (demand.tokens or 0) <= verdict.room.hopeless_from:
            return Decision(verdicts, verdict)
    return None


def _cooling(verdicts: Iterable[Verdict], demand: Demand) -> list[Verdict]:
    """The accounts that the provider put out before this request. A reserve is the operator's order, and stands."""
    return [v for v in verdicts if v.block is Block.OUT and v.id not in demand.tried and not _is_in_reserve(v)]


def _is_in_reserve(verdict: Verdict) -> bool:
    """A full account may have been given its quota back early, and then its reserve is not touched."""
    return verdict.health.reserved_until is not None and (verdict.health.used or 0) < 1


def _last_heard(verdict: Verdict) -> float:
    outage, cooldown = verdict.health.outage, verdict.candidate.state.cooldown
    if outage is None or outage.since is None:
        return float("inf")
    return max(outage.since, cooldown.at if cooldown else 0)


def _guessed_at(verdict: Verdict) -> float:
    limits = verdict.candidate.state.limits
    return limits.started if limits and (limits.refused or limits.truncates_at) else float("inf")


def _next_try(verdict: Verdict) -> float:
    return (verdict.health.outage and verdict.health.outage.next_try) or float("inf")


def _as_if_back(doubted: list[Verdict], verdicts: Verdicts) -> Decision | None:
    """The decision if those accounts were back, provided that it picks one of them."""
    if not doubted:
        return None
    states = {verdict.id: _given_a_chance(verdict) for verdict in doubted}
    other = decide(verdicts.pool.with_states(states), verdicts.demand, verdicts.settings, verdicts.now)
    return other if other.pick and other.pick.id in states else None


def _given_a_chance(verdict: Verdict) -> AccountState:
    state = verdict.candidate.state
    if verdict.block is Block.SIZE:
        return replace(state, limits=without_guesses(state.limits))
    return AccountState(limits=state.limits, counted=state.counted)


def _kind(verdict: Verdict) -> tuple[str, int | None]:
    """Accounts of one kind count a request alike, so one's overflow speaks for all."""
    return verdict.candidate.account.model, verdict.candidate.account.window
