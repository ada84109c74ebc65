"""Picks the account for a request, from the accounts' verdicts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, takewhile

from litellm_context_relay.accounts.pool import Pool
from litellm_context_relay.adapting.reduction import Reduction
from litellm_context_relay.config.settings import ComboSettings
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.verdicts import Block, Tier, Verdict, judge

_VERDICT_LIFE = 1
"""Seconds for which the next step of a failover may reuse a verdict."""


class Verdicts:
    """Every account's verdict, in order of priority. Each is made when it is first needed, as most turns need one."""

    def __init__(self, pool: Pool, demand: Demand, settings: ComboSettings, now: float) -> None:
        self.pool, self.demand, self.settings, self.now = pool, demand, settings, now
        self.made: dict[str, Verdict] = {}
        self._first_made_at = now
        home = pool.ranking.routes.get(demand.home or "")
        self._home_provider = home.account.provider if home else None

    def __iter__(self) -> Iterator[Verdict]:
        return map(self.of, self.pool.ranking.routes)

    def of(self, account: str) -> Verdict:
        if (verdict := self.made.get(account)) is None:
            candidate = self.pool.candidate(account)
            verdict = self.made[account] = judge(candidate, self.demand, self._home_provider, self.settings, self.now)
        return verdict

    def get(self, account: str | None) -> Verdict | None:
        return self.of(account) if account and account in self.pool.ranking.routes else None

    def first(self, count: int) -> list[Verdict]:
        return list(islice(self, count))

    def ahead_of(self, account: str) -> Iterator[Verdict]:
        return map(self.of, takewhile(account.__ne__, self.pool.ranking.routes))

    def untried(self) -> Iterator[Verdict]:
        """Those of the accounts that this request's own failures do not rule out."""
        tried, now = self.demand.tried, self.now
        return (self.of(each) for each in self.pool.ranking.routes if each not in tried or tried[each].is_over(now))

    def take_over(self, earlier: "Verdicts") -> None:
        """Keeps what still holds from the step before, so that failing over through a wide combo is not quadratic."""
        if self.now - earlier._first_made_at > _VERDICT_LIFE:
            return
        if replace(earlier.demand, tried={}) == replace(self.demand, tried={}):
            pool, tried, self._first_made_at = self.pool, self.demand.tried, earlier._first_made_at
            self.made = {
                account: verdict
                for account, verdict in earlier.made.items()
                if account not in tried and verdict.block is None and account not in pool.disabled
                if verdict.candidate.state is pool.states.get(pool.route(account).name)
            }


@dataclass(frozen=True, slots=True)
class Decision:
    """The accounts' verdicts, and the account that is tried next."""

    verdicts: Verdicts
    pick: Verdict | None = None
    compact: bool = False
    """The pick can serve only a compacted history."""
    note: str = ""
    """Why the pick came before eligible accounts of higher priority."""

    @property
    def changes_request(self) -> bool:
        """The pick gets the request reduced or compacted."""
        return self.compact or (self.pick is not None and self.pick.block is Block.MEDIA)

    @property
    def whole_from(self) -> float | None:
        """When an account that is out, and would take the request as it is, may be tried."""
        demand = self.verdicts.demand
        return min((v.next_try(demand) for v in self.verdicts if v.is_out and v.takes_whole(demand)), default=None)

    @property
    def has_another(self) -> bool:
        """Whether some other account could serve if the pick fails."""
        usable, pick = (None, Block.SIZE, Block.MEDIA), self.pick and self.pick.id
        return any(verdict.block in usable for verdict in self.verdicts.untried() if verdict.id != pick)


def decide(
    pool: Pool, demand: Demand, settings: ComboSettings, now: float, earlier: Decision | None = None
) -> Decision:
    """Picks the best of the accounts that need the least change to the request. `earlier` only saves work."""
    verdicts = Verdicts(pool, demand, settings, now)
    if earlier:
        verdicts.take_over(earlier.verdicts)
    preferred = verdicts.get(demand.preferred)
    if preferred and preferred.block in (None, Block.SIZE) and not preferred.health.last_resort:
        return Decision(verdicts, preferred, preferred.must_compact, f"an operator chose {preferred.id}")
    if (back := verdicts.get(demand.way_back)) and _is_flawless(back):
        return Decision(verdicts, back, note=f"back to {back.id}, whose prompt cache is still warm")
    owner = verdicts.get(demand.chain_owner)
    if owner and owner.block is None and owner.tier <= Tier.DRAINING:
        return Decision(verdicts, owner, note=f"the response chain stays on {owner.id}")
    group = _least_change(_contenders(verdicts), verdicts)
    if not group:
        return Decision(verdicts)
    best = min(verdict.tier for verdict in group)
    pick, note = _choose([verdict for verdict in group if verdict.tier == best], verdicts)
    return Decision(verdicts, pick, pick.must_compact, note)


def _contenders(verdicts: Verdicts) -> list[Verdict]:
    """The accounts that could be picked. None of lower priority can beat one against which nothing stands."""
    home = verdicts.get(verdicts.demand.home)
    if home and _is_flawless(home):
        if not _may_return(verdicts):
            return [home]
        return [*takewhile(lambda each: _comes_before(each, home, verdicts), verdicts), home]
    found, flawless = [], None
    for verdict in verdicts.untried():
        if flawless and _comes_before(flawless, verdict, verdicts):
            break
        found.append(verdict)
        flawless = flawless or (verdict if _is_flawless(verdict) else None)
    return found


def _is_flawless(verdict: Verdict) -> bool:
    return verdict.block is None and verdict.tier is Tier.GOOD


def _comes_before(one: Verdict, other: Verdict, verdicts: Verdicts) -> bool:
    if verdicts.settings.prefer == "soonest_reset":  # position is then no priority
        return one.candidate.account.order < other.candidate.account.order
    return verdicts.pool.ranking.ranks[one.id] < verdicts.pool.ranking.ranks[other.id]


def _may_return(verdicts: Verdicts) -> bool:
    return verdicts.demand.at_user_turn and verdicts.now - verdicts.demand.since >= verdicts.settings.return_after


def _least_change(contenders: list[Verdict], verdicts: Verdicts) -> list[Verdict]:
    """The accounts that take it as it is; else may do so; else without a sampling hint; else reduced; or compacted."""
    ready = [verdict for verdict in contenders if verdict.block is None]
    changed = [verdict for verdict in contenders if verdict.block in (Block.SIZE, Block.MEDIA)]
    uncompacted = [verdict for verdict in changed if not verdict.must_compact]
    # The retry after a broken stream goes elsewhere. Only a second break is worth a compaction.
    elsewhere = changed if verdicts.demand.broke_twice else uncompacted
    if ready and not (elsewhere and [verdict.tier for verdict in ready] == [Tier.BROKE]):
        return ready
    as_it_is = [verdict for verdict in uncompacted if verdict.block is Block.SIZE]
    hinted = {account for account, each in verdicts.demand.reductions.items() if each == Reduction(hints=each.hints)}
    if group := as_it_is or [verdict for verdict in uncompacted if verdict.id in hinted] or uncompacted or changed:
        return group
    # Where no account could ever take the request, the provider has the last word, as without the plugin.
    if any(verdict.is_out for verdict in verdicts):
        return []
    return [verdict for verdict in contenders if verdict.block is Block.INCOMPATIBLE]


def _choose(equals: list[Verdict], verdicts: Verdicts) -> tuple[Verdict, str]:
    """Among accounts of one tier that need the same change."""
    settings, ranks = verdicts.settings, verdicts.pool.ranking.ranks
    if home := next((verdict for verdict in equals if verdict.id == verdicts.demand.home), None):
        ahead = (verdict for verdict in equals if _may_return(verdicts) and _comes_before(verdict, home, verdicts))
        equals = [each for each in ahead if each.block is None and each.health.fill < settings.handoff_threshold]
        if not equals:
            return home, f"the session stays on {home.id}"
    if settings.prefer == "soonest_reset" and (soonest := _resets_soonest(equals)):
        return soonest, f"the quota of {soonest.id} resets soonest"
    return _share([each for each in equals if ranks[each.id] == ranks[equals[0].id]], verdicts.demand.roll), ""


def _resets_soonest(equals: list[Verdict]) -> Verdict | None:
    """Among the accounts of the first `order` whose reset is known."""
    order = equals[0].candidate.account.order
    peers = [v for v in equals if v.candidate.account.order == order and v.candidate.account.weight != 0]
    return min((v for v in peers if v.health.resets_at), key=lambda v: v.health.resets_at or 0, default=None)


def _share(peers: list[Verdict], roll: float) -> Verdict:
    weights = [verdict.candidate.account.weight or 0 for verdict in peers]
    left = roll * sum(weights)
    for verdict, weight in zip(peers, weights, strict=True):
        left -= weight
        if left < 0:
            return verdict
    return peers[0]
