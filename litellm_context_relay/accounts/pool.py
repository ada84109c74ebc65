"""The accounts that one request may use, in order of priority, with their states as they were at one moment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.state import NOTHING, AccountState, Candidate

Rank = tuple[float, float, bool]


class Ranking:
    """Routes by their accounts' ids, the first in priority first. Accounts that share new sessions have one rank."""

    def __init__(self, routes: Sequence[Route]) -> None:
        accounts = [route.account for route in routes]
        first: dict[float, float] = {}
        for account in accounts:
            if account.weight is not None:
                first[account.order] = min(first.get(account.order, account.position), account.position)
        self.ranks: dict[str, Rank] = {
            a.id: (a.order, a.position if a.weight is None else first[a.order], a.weight == 0) for a in accounts
        }
        self.routes = {route.account.id: route for route in sorted(routes, key=lambda r: self.ranks[r.account.id])}
        self.lacks = frozenset[str]().union(*(account.lacks for account in accounts))
        """The abilities that any of the accounts lacks."""


@dataclass(frozen=True, slots=True)
class Pool:
    """All that routing knows of the accounts."""

    ranking: Ranking
    states: Mapping[str, AccountState]
    """By the name of a route."""
    disabled: frozenset[str] = frozenset()

    def route(self, account: str) -> Route:
        return self.ranking.routes[account]

    def state(self, route: Route) -> AccountState:
        return self.states.get(route.name, NOTHING).of_credential(route.fingerprint)

    def candidate(self, account: str) -> Candidate:
        route = self.ranking.routes[account]
        return Candidate(route.account, self.state(route), account in self.disabled, route.signed_in)

    def with_states(self, by_account: Mapping[str, AccountState]) -> "Pool":
        changed = {self.route(account).name: state for account, state in by_account.items()}
        return replace(self, states={**self.states, **changed})
