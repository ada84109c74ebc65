"""What a request does after an attempt has failed: try the account again in another form, move on, or stop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.adapting.reduction import Reduction
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.routing.facts import Tried
from litellm_context_relay.routing.fit import Room, answer_room
from litellm_context_relay.routing.state import Correction, FailoverState

MOST_CORRECTIONS = 8
"""How often one account gets the same request again in a smaller or cleaner form."""
MISMATCHES = frozenset({Fault.UNSUPPORTED, Fault.PICTURES, Fault.FILES, Fault.REASONING, Fault.TOO_MANY_BYTES})
"""Faults which say only that this account cannot take such a request. Any other error tells the caller more."""
_UNEXPLAINED = frozenset({Fault.UNEXPLAINED, Fault.NO_ENDPOINT, Fault.FOREIGN_STATE})
_FIRST_SHRINK, _LATER_SHRINK = 0.85, 0.6


@dataclass(frozen=True, slots=True)
class SentSize:
    """The size of a conversation as it went to an account."""

    tokens: int
    """The estimate, in the account's own tokens."""
    counted: int
    """Our own count."""
    added: int = 0
    """The part of both that is ours: a handoff, and what was recalled."""
    compacted: bool = False
    output_limit: int | None = None


@dataclass(frozen=True, slots=True)
class Remedies:
    """The other forms in which a failed request could go to the same account."""

    strip_state: bool = False
    bridge: bool = False
    drop_dialect: bool = False
    drop_additions: bool = False
    reduction: Reduction | None = None
    """One that leaves out more than was left out already."""
    lacking: tuple[str, ...] = ()
    """The parameters that the error names as not supported."""


@dataclass(frozen=True, slots=True)
class Failed:
    """One attempt that failed before any content."""

    route: Route
    failure: Failure
    room: Room | None = None
    size: SentSize | None = None
    """None for a request that is never rewritten, such as one for embeddings."""
    cooling_until: float | None = None
    remedies: Remedies = Remedies()
    at: float = 0


def after_failure(state: FailoverState, failed: Failed, routes: Sequence[Route] = ()) -> FailoverState:
    """What the request now knows: the account gets it again in another form, or is ruled out.

    `routes` are all of the request's accounts.
    """
    account, fault = failed.route.account, _likeliest_fault(state, failed)
    for route in _closed_to_own_key(failed, routes):
        state = state.without(route.account.id, Tried(Fault.AUTH))
    if failed.cooling_until and fault is not Fault.SERVER:
        before = state.demand.tried.get(account.id)
        wait = max(failed.cooling_until - failed.at, 2 * before.wait if before else 0)
        return state.without(account.id, Tried(fault, failed.cooling_until, wait, failed.at + wait))
    if fault in (Fault.OVERFLOW, Fault.OVER_ALLOWANCE):
        state = replace(state, demand=replace(state.demand, overflowed=state.demand.overflowed | {account.id}))
    if corrected := _corrected(state, failed, fault):
        return corrected

    was_throttled = any(tried.fault is Fault.THROTTLED_REQUEST for tried in state.demand.tried.values())
    stops = fault is Fault.REQUEST or (fault is Fault.THROTTLED_REQUEST and was_throttled)
    if stops or _tells_the_caller_most(state, failed, fault):
        state = replace(state, error_from=account.id)
    if fault in (Fault.SERVER, Fault.LOCAL_LIMIT):
        state = replace(state, retry_on=account.id)
    if fault in _UNEXPLAINED:
        fault, models = Fault.UNEXPLAINED, (*state.demand.refusing_models, account.model)
        state = replace(state, demand=replace(state.demand, refusing_models=models))
    lacking = failed.remedies.lacking or tuple(sorted(account.lacks & state.demand.needs))
    tried = Tried(fault, lacking=lacking if fault is Fault.UNSUPPORTED else ())
    return replace(state.without(account.id, tried), is_over=stops)


def after_no_fit(state: FailoverState, account: str, room: Room | None) -> FailoverState:
    """The same when no compaction fits. Our own margin and handoff are no reason to refuse a request."""
    demand = state.demand
    if room and room.limit < room.window and account not in demand.no_margin:
        return replace(state, demand=replace(demand, no_margin=demand.no_margin | {account}))
    if demand.handoff_tokens.get(account):
        state = replace(state, demand=replace(demand, handoff_tokens={**demand.handoff_tokens, account: 0}))
        return state.corrected(account, replace(state.correction(account), without_handoff=True))
    return state.without(account, Tried(Fault.OVERFLOW))


def _likeliest_fault(state: FailoverState, failed: Failed) -> Fault:
    """An error that we cannot read is explained by what we had against the attempt, if there was anything."""
    if failed.failure.fault is not Fault.UNEXPLAINED:
        return failed.failure.fault
    if failed.size and failed.room and failed.size.tokens > failed.room.window:
        return Fault.OVERFLOW
    is_lacking = failed.remedies.lacking or failed.route.account.lacks & state.demand.needs
    return Fault.UNSUPPORTED if is_lacking else Fault.UNEXPLAINED


def _tells_the_caller_most(state: FailoverState, failed: Failed, fault: Fault) -> bool:
    """Whether this account's error takes the place of the one that the caller would get so far."""
    if fault is Fault.SIGNED_OUT or (fault is Fault.OVERFLOW and failed.size):
        return False  # our own refusal says more
    return state.error_from is None or not (fault in MISMATCHES or state.demand.refusing_models)


def _closed_to_own_key(failed: Failed, routes: Sequence[Route]) -> list[Route]:
    """A caller's own key is not sent again where it was refused, nor to other providers once one has known it."""
    account, failure = failed.route.account, failed.failure

    def is_closed(route: Route) -> bool:
        if route.account.provider == account.provider:
            return failure.status == 401 and route.account.api_base == account.api_base
        return failure.fault in (Fault.SPENT, Fault.RATE_LIMIT)

    key = failed.route.credential
    return [route for route in routes if route.credential == key and is_closed(route)] if key else []


def _corrected(state: FailoverState, failed: Failed, fault: Fault) -> FailoverState | None:
    """The state with another form of the request for the same account, if one answers its complaint."""
    account, size, remedies = failed.route.account.id, failed.size, failed.remedies
    before = state.correction(account)
    if size is None or before.count >= MOST_CORRECTIONS:
        return None
    correction = replace(before, count=before.count + 1)
    if remedies.drop_additions and not before.without_handoff and _may_be_our_doing(failed, fault, size):
        demand = replace(state.demand, handoff_tokens={**state.demand.handoff_tokens, account: 0})
        bare = replace(before, without_handoff=True, without_additions=True)
        return replace(state, demand=demand).corrected(account, bare)
    if fault in (Fault.OVERFLOW, Fault.OVER_ALLOWANCE):
        return _smaller(state.corrected(account, replace(correction, without_additions=False)), failed, size)
    if fault is Fault.OUTPUT_LIMIT:
        return _shorter_answer(state, failed, size, correction)
    if fault is Fault.FOREIGN_STATE and remedies.strip_state and not before.strip_all_state:
        return state.corrected(account, replace(correction, strip_all_state=True))
    if fault is Fault.NO_ENDPOINT and remedies.bridge:
        return state.corrected(account, replace(correction, bridge=True))
    if fault in MISMATCHES and remedies.reduction:
        demand = replace(state.demand, reductions={**state.demand.reductions, account: remedies.reduction})
        return replace(state, demand=demand).corrected(account, correction)
    if fault in (Fault.UNEXPLAINED, Fault.FOREIGN_STATE, Fault.UNSUPPORTED) and remedies.drop_dialect:
        return state.corrected(account, replace(correction, without_dialect=True))
    return None


def _may_be_our_doing(failed: Failed, fault: Fault, size: SentSize) -> bool:
    """Whether the request could have been served without our tool, hidden rounds and notes."""
    stated, limit = failed.failure.size, failed.failure.limit
    if fault is Fault.OVERFLOW:
        return not (stated and limit) or stated - size.added <= limit
    return fault in (Fault.UNEXPLAINED, Fault.UNSUPPORTED)


def _shorter_answer(
    state: FailoverState, failed: Failed, size: SentSize, correction: Correction
) -> FailoverState | None:
    """Lowers the output limit. Where that would leave the answer too little, the history gives way instead."""
    account, failure, asked = failed.route.account.id, failed.failure, size.output_limit or 0
    lower = failure.max_output if failure.max_output and failure.max_output < (asked or math.inf) else asked // 2
    if not lower:
        return None
    if failure.shared_window and failure.limit and failure.size:
        is_too_little = lower < answer_room(failure.limit, asked) and account not in state.demand.no_margin
        correction = correction if is_too_little else replace(correction, output_limit=lower)
        return _with_true_size(state.corrected(account, correction), account, size, failure.size)
    return state.corrected(account, replace(correction, output_limit=lower))


def _smaller(state: FailoverState, failed: Failed, size: SentSize) -> FailoverState:
    """Corrects the estimate or the account's room, so that what was just sent no longer seems to fit."""
    account, failure = failed.route.account.id, failed.failure
    is_first = state.correction(account).count == 1
    if failure.fault is Fault.OVERFLOW:
        true_size = max(failure.size or 0, size.tokens)
        state = _with_true_size(state, account, size, true_size)
        if is_first and failure.limit and true_size > failure.limit:
            return state  # the window that the account has just stated explains it
    ceiling = failure.limit or (failed.room.window if failed.room else None)
    if ceiling is None or ceiling >= size.tokens:
        ceiling = max(int(size.tokens * (_FIRST_SHRINK if is_first else _LATER_SHRINK)), 1)
    return replace(state, demand=replace(state.demand, ceilings={**state.demand.ceilings, account: ceiling}))


def _with_true_size(state: FailoverState, account: str, size: SentSize, true_size: int) -> FailoverState:
    """Raises the estimate to what the provider counted."""
    if true_size <= size.tokens:
        return state
    if size.compacted:
        return state.corrected(account, replace(state.correction(account), scale=true_size / size.counted))
    return replace(state, demand=replace(state.demand, tokens=true_size - size.added))
