"""What a request does after an attempt has failed: try the account again in another form, move on, or stop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.routing.facts import Demand, Tried
from litellm_context_relay.routing.fit import Room

MOST_CORRECTIONS = 5
"""How often one account gets the same request again in a smaller or cleaner form."""
_FIRST_SHRINK, _LATER_SHRINK = 0.85, 0.6


@dataclass(frozen=True, slots=True)
class Correction:
    """How the request is changed for one account, because of what that account has refused."""

    count: int = 0
    scale: float = 1
    """The account's tokens for each of ours, as an overflow has shown."""
    output_limit: int | None = None
    strip_all_state: bool = False
    """Also remove reasoning and ids whose owner is not known."""
    without_handoff: bool = False


@dataclass(frozen=True, slots=True)
class FailoverState:
    """All that one request has learned from its attempts so far."""

    demand: Demand
    corrections: Mapping[str, Correction] = field(default_factory=dict)
    error_from: str | None = None
    """The account whose own error the caller gets if no other serves."""

    def correction(self, account: str) -> Correction:
        return self.corrections.get(account) or Correction()

    def corrected(self, account: str, correction: Correction) -> "FailoverState":
        return replace(self, corrections={**self.corrections, account: correction})

    def without(self, account: str, tried: Tried) -> "FailoverState":
        """The state in which that account is not picked again, or not before `tried.retry_at`."""
        return replace(self, demand=replace(self.demand, tried={**self.demand.tried, account: tried}))

    def with_another_try(self, account: str) -> "FailoverState":
        tried = {name: value for name, value in self.demand.tried.items() if name != account}
        return replace(self, demand=replace(self.demand, tried=tried), error_from=None)


@dataclass(frozen=True, slots=True)
class SentSize:
    """The size of a conversation as it went to an account."""

    tokens: int
    """The estimate in the account's own tokens, with the handoff."""
    handoff_tokens: int = 0
    compacted_to: int | None = None
    """Our own count after a compaction, without the handoff."""
    output_limit: int | None = None


@dataclass(frozen=True, slots=True)
class Failed:
    """One attempt that failed before any content."""

    route: Route
    failure: Failure
    room: Room | None = None
    size: SentSize | None = None
    """None for a request that is never rewritten, such as one for embeddings."""
    cooling_until: float | None = None
    has_more_state: bool = False
    """`Correction.strip_all_state` would change the request."""


@dataclass(frozen=True, slots=True)
class Retry:
    """The account stays eligible, for a corrected request."""

    state: FailoverState


@dataclass(frozen=True, slots=True)
class Move:
    """The request goes on to the other accounts."""

    state: FailoverState


@dataclass(frozen=True, slots=True)
class Stop:
    """No other account is tried."""

    state: FailoverState


def after_failure(state: FailoverState, failed: Failed, routes: Sequence[Route] = ()) -> Retry | Move | Stop:
    """The next step. `routes` are all of the request's accounts."""
    account, fault = failed.route.account.id, failed.failure.fault
    for route in _closed_to_own_key(failed, routes):
        state = state.without(route.account.id, Tried(Fault.AUTH))
    if failed.cooling_until and fault is not Fault.SERVER:
        return Move(state.without(account, Tried(fault, failed.cooling_until)))
    if retry := _corrected(state, failed):
        return retry
    state = state.without(account, Tried(fault))
    # For these two, our own refusal says more than the account's error.
    if fault is not Fault.SIGNED_OUT and not (fault is Fault.OVERFLOW and failed.size):
        state = replace(state, error_from=account)
    return Stop(state) if fault in (Fault.REQUEST, Fault.FOREIGN_STATE) else Move(state)


def after_no_fit(state: FailoverState, account: str, room: Room | None) -> Retry | Move:
    """The next step when no compaction fits. Our own margin and handoff are no reason to refuse a request."""
    demand = state.demand
    if room and room.limit < room.window and account not in demand.no_margin:
        return Retry(replace(state, demand=replace(demand, no_margin=demand.no_margin | {account})))
    if demand.handoff_tokens.get(account):
        state = replace(state, demand=replace(demand, handoff_tokens={**demand.handoff_tokens, account: 0}))
        return Retry(state.corrected(account, replace(state.correction(account), without_handoff=True)))
    return Move(state.without(account, Tried(Fault.OVERFLOW)))


def _closed_to_own_key(failed: Failed, routes: Sequence[Route]) -> list[Route]:
    """A caller's own key is not sent again where it was refused, nor to other providers once one has known it."""
    account, failure = failed.route.account, failed.failure

    def is_closed(route: Route) -> bool:
        if route.account.provider == account.provider:
            return failure.status == 401 and route.account.api_base == account.api_base
        return failure.fault in (Fault.SPENT, Fault.RATE_LIMIT)

    key = failed.route.credential
    return [route for route in routes if key and route.credential == key and is_closed(route)]


def _corrected(state: FailoverState, failed: Failed) -> Retry | None:
    """Another form of the request for the same account, if there is one that answers its complaint."""
    account, failure, size = failed.route.account.id, failed.failure, failed.size
    before = state.correction(account)
    if size is None or before.count >= MOST_CORRECTIONS:
        return None
    correction = replace(before, count=before.count + 1)
    match failure.fault:
        case Fault.OVERFLOW | Fault.OVER_ALLOWANCE:
            return Retry(_smaller(state.corrected(account, correction), failed, size))
        case Fault.OUTPUT_LIMIT if lower := _lower_output_limit(failure, size):
            return Retry(state.corrected(account, replace(correction, output_limit=lower)))
        case Fault.FOREIGN_STATE if failed.has_more_state and not before.strip_all_state:
            return Retry(state.corrected(account, replace(correction, strip_all_state=True)))
    return None


def _lower_output_limit(failure: Failure, size: SentSize) -> int:
    asked = size.output_limit or 0
    return failure.max_output if failure.max_output and failure.max_output < asked else asked // 2


def _smaller(state: FailoverState, failed: Failed, size: SentSize) -> FailoverState:
    """Corrects the estimate or the account's room, so that what was just sent no longer seems to fit."""
    account, failure, tokens = failed.route.account.id, failed.failure, size.tokens
    if failure.fault is Fault.OVERFLOW and failure.size and failure.size > tokens:
        tokens = failure.size
        state = _with_true_size(state, account, size, tokens)
    is_first = state.correction(account).count == 1
    window_is_remembered = failure.fault is Fault.OVERFLOW and not failed.route.wildcard
    if is_first and window_is_remembered and failure.limit and tokens > failure.limit:
        return state
    ceiling = failure.limit or (failed.room.window if failed.room else None)
    if ceiling is None or ceiling >= size.tokens:
        ceiling = max(int(size.tokens * (_FIRST_SHRINK if is_first else _LATER_SHRINK)), 1)
    return replace(state, demand=replace(state.demand, ceilings={**state.demand.ceilings, account: ceiling}))


def _with_true_size(state: FailoverState, account: str, size: SentSize, counted: int) -> FailoverState:
    """The provider `counted` more tokens than we estimated."""
    if size.compacted_to is None:
        return replace(state, demand=replace(state.demand, tokens=counted - size.handoff_tokens))
    scale = counted / (size.compacted_to + size.handoff_tokens)
    return state.corrected(account, replace(state.correction(account), scale=scale))
