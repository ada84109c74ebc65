"""Picks the account for a request, from every account's verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from litellm_context_relay.accounts.state import AccountState, Candidate
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.verdicts import Block, Verdict, judge

Rank = tuple[float, int, bool]


@dataclass(frozen=True, slots=True)
class Decision:
    """Every account's verdict, and the one that is tried next."""

    verdicts: list[Verdict]
    """In order of priority."""
    pick: Verdict | None = None
    compact: bool = False
    """The pick can serve only a compacted history."""
    note: str = ""
    """Why the pick came before eligible accounts of higher priority."""


def decide(candidates: Sequence[Candidate], demand: Demand, settings: ComboSettings, now: float) -> Decision:
    ranks = _ranks(candidates)
    home_provider = next((c.account.provider for c in candidates if c.account.id == demand.home), None)
    verdicts = [judge(c, demand, home_provider, settings, now) for c in candidates]
    verdicts.sort(key=lambda v: ranks[v.id])
    by_id = {v.id: v for v in verdicts}

    preferred = by_id.get(demand.preferred or "")
    if preferred and preferred.block in (None, Block.SIZE) and not preferred.health.last_resort_until:
        return Decision(verdicts, preferred, _must_compact(preferred), f"an operator chose {preferred.id}")
    owner = by_id.get(demand.chain_owner or "")
    if owner and owner.block is None and owner.id != demand.avoid:
        return Decision(verdicts, owner, note=f"the response chain stays on {owner.id}")

    too_small = [v for v in verdicts if v.block is Block.SIZE]
    groups = [
        [v for v in verdicts if v.block is None],
        [v for v in too_small if not _must_compact(v)],
        too_small,
        # Where no account could ever take the request, the provider has the last word, as without the plugin.
        [v for v in verdicts if v.block is Block.INCOMPATIBLE and not any(o.block is Block.OUT for o in verdicts)],
    ]
    group = next(filter(None, groups), None)
    if group is None:
        return Decision(verdicts)
    pick = _choose(group, ranks, demand, settings, now)
    return Decision(
        verdicts, pick, _must_compact(pick), f"the session stays on {pick.id}" if pick.id == demand.home else ""
    )


def worth_rechecking(decision: Decision, demand: Demand, settings: ComboSettings, now: float) -> Decision | None:
    """The decision that tries a cooling account, if one is due for it and this request would prefer it."""
    due = {
        v.id
        for v in decision.verdicts
        if v.block is Block.OUT and v.id not in demand.tried and _due(v, now - settings.recheck_after)
    }
    if not due:
        return None
    as_if_back = [
        replace(c, state=AccountState(limits=c.state.limits, counted=c.state.counted)) if c.account.id in due else c
        for c in (verdict.candidate for verdict in decision.verdicts)
    ]
    other = decide(as_if_back, demand, settings, now)
    return other if other.pick and other.pick.id in due and not (other.compact and decision.pick) else None


def _due(verdict: Verdict, before: float) -> bool:
    outage, cooldown = verdict.health.outage, verdict.candidate.state.cooldown
    return (
        outage is not None and outage.since is not None and max(outage.since, cooldown.at if cooldown else 0) <= before
    )


def _must_compact(verdict: Verdict) -> bool:
    return not verdict.fits and verdict.room is not None and verdict.room.certain


def _ranks(candidates: Sequence[Candidate]) -> dict[str, Rank]:
    """Accounts that share new sessions get one rank: that of the first of them."""
    accounts = [c.account for c in candidates]
    first: dict[float, int] = {}
    for account in accounts:
        if account.weight is not None:
            first[account.order] = min(first.get(account.order, account.position), account.position)
    return {a.id: (a.order, a.position if a.weight is None else first[a.order], a.weight == 0) for a in accounts}


def _choose(
    group: list[Verdict], ranks: dict[str, Rank], demand: Demand, settings: ComboSettings, now: float
) -> Verdict:
    best = min(v.tier for v in group)
    pool = [v for v in group if v.tier == best]
    home = next((v for v in pool if v.id == demand.home), None)
    if home:
        if not demand.at_user_turn or now - demand.since < settings.return_after:
            return home
        pool = [v for v in pool if ranks[v.id] < ranks[home.id] and _worth_returning_to(v, settings)]
        if not pool:
            return home
    return _share([v for v in pool if ranks[v.id] == ranks[pool[0].id]], demand.roll)


def _worth_returning_to(verdict: Verdict, settings: ComboSettings) -> bool:
    return verdict.block is None and (verdict.health.used or 0) < settings.handoff_threshold


def _share(peers: list[Verdict], roll: float) -> Verdict:
    weights = [v.candidate.account.weight or 0 for v in peers]
    left = roll * sum(weights)
    for verdict, weight in zip(peers, weights, strict=True):
        left -= weight
        if left < 0:
            return verdict
    return peers[0]
