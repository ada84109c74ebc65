"""Picks the account for a request, from every account's verdict."""

from collections.abc import Sequence
from dataclasses import dataclass

from litellm_context_relay.accounts.state import Candidate
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.verdicts import Block, Verdict, judge

Rank = tuple[float, float, bool]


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

    @property
    def has_another(self) -> bool:
        """Whether some other account could serve if the pick fails."""
        usable = (None, Block.SIZE, Block.MEDIA)
        return any(verdict.block in usable for verdict in self.verdicts if verdict is not self.pick)


def decide(candidates: Sequence[Candidate], demand: Demand, settings: ComboSettings, now: float) -> Decision:
    """Judges every account, and picks the best of those that need the least change to the request."""
    ranks = _ranks(candidates)
    home_provider = next((c.account.provider for c in candidates if c.account.id == demand.home), None)
    verdicts = [judge(candidate, demand, home_provider, settings, now) for candidate in candidates]
    verdicts.sort(key=lambda verdict: ranks[verdict.id])
    by_id = {verdict.id: verdict for verdict in verdicts}

    preferred = by_id.get(demand.preferred or "")
    if preferred and preferred.block in (None, Block.SIZE) and not preferred.health.last_resort:
        return Decision(verdicts, preferred, preferred.must_compact, f"an operator chose {preferred.id}")
    owner = by_id.get(demand.chain_owner or "")
    if owner and owner.block is None and owner.id != demand.avoid:
        return Decision(verdicts, owner, note=f"the response chain stays on {owner.id}")

    group = _least_change(verdicts)
    if not group:
        return Decision(verdicts)
    pick, note = _choose(group, ranks, demand, settings, now)
    return Decision(verdicts, pick, pick.must_compact, note)


def _least_change(verdicts: list[Verdict]) -> list[Verdict]:
    """The accounts that take the request as it is; else may do so; else take it reduced; else take it compacted."""
    if ready := [verdict for verdict in verdicts if verdict.block is None]:
        return ready
    changed = [verdict for verdict in verdicts if verdict.block in (Block.SIZE, Block.MEDIA)]
    uncompacted = [verdict for verdict in changed if not verdict.must_compact]
    if group := [verdict for verdict in uncompacted if verdict.block is Block.SIZE] or uncompacted or changed:
        return group
    # Where no account could ever take the request, the provider has the last word, as without the plugin.
    if any(verdict.is_out for verdict in verdicts):
        return []
    return [verdict for verdict in verdicts if verdict.block is Block.INCOMPATIBLE]


def _ranks(candidates: Sequence[Candidate]) -> dict[str, Rank]:
    """Accounts that share new sessions get one rank: that of the first of them."""
    accounts = [candidate.account for candidate in candidates]
    first: dict[float, float] = {}
    for account in accounts:
        if account.weight is not None:
            first[account.order] = min(first.get(account.order, account.position), account.position)
    return {a.id: (a.order, a.position if a.weight is None else first[a.order], a.weight == 0) for a in accounts}


def _choose(
    group: list[Verdict], ranks: dict[str, Rank], demand: Demand, settings: ComboSettings, now: float
) -> tuple[Verdict, str]:
    best = min(verdict.tier for verdict in group)
    pool = [verdict for verdict in group if verdict.tier == best]
    if home := next((verdict for verdict in pool if verdict.id == demand.home), None):
        may_return = demand.at_user_turn and now - demand.since >= settings.return_after
        pool = [verdict for verdict in pool if may_return and _worth_returning_to(verdict, home, ranks, settings)]
        if not pool:
            return home, f"the session stays on {home.id}"
    if settings.prefer == "soonest_reset" and (soonest := _resets_soonest(pool)):
        return soonest, f"the quota of {soonest.id} resets soonest"
    return _share([verdict for verdict in pool if ranks[verdict.id] == ranks[pool[0].id]], demand.roll), ""


def _worth_returning_to(verdict: Verdict, home: Verdict, ranks: dict[str, Rank], settings: ComboSettings) -> bool:
    if settings.prefer == "soonest_reset":  # position is then no priority
        comes_first = verdict.candidate.account.order < home.candidate.account.order
    else:
        comes_first = ranks[verdict.id] < ranks[home.id]
    return comes_first and verdict.block is None and verdict.health.fill < settings.handoff_threshold


def _resets_soonest(pool: list[Verdict]) -> Verdict | None:
    """Among the accounts of the first `order` whose reset is known."""
    order = pool[0].candidate.account.order
    equals = [v for v in pool if v.candidate.account.order == order and v.candidate.account.weight != 0]
    return min((v for v in equals if v.health.resets_at), key=lambda v: v.health.resets_at or 0, default=None)


def _share(peers: list[Verdict], roll: float) -> Verdict:
    weights = [verdict.candidate.account.weight or 0 for verdict in peers]
    left = roll * sum(weights)
    for verdict, weight in zip(peers, weights, strict=True):
        left -= weight
        if left < 0:
            return verdict
    return peers[0]
