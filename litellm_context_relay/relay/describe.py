"""Puts what happened in a turn into the headline and the event that clients and operators see."""

from itertools import islice

from litellm_context_relay.accounts.health import OVER_BUDGET
from litellm_context_relay.config.values import NANO
from litellm_context_relay.events.event import AccountVerdict, Action, Event, FailedAttempt, Headline
from litellm_context_relay.relay.learn import Lessons
from litellm_context_relay.relay.outcome import Attempt, Outcome
from litellm_context_relay.relay.ports import AllOut, AttemptFailed
from litellm_context_relay.relay.snapshot import Snapshot
from litellm_context_relay.relay.usage import calls_of
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.verdicts import Tier, Verdict

AFTER_A_FAULT = "routed by LiteLLM after a fault in the relay"

_NAMED_IN_REASON = 8
_MOST_LISTED = 20
"""Of a wide combo's accounts, and of a request's failed attempts."""


def headline(snapshot: Snapshot, outcome: Outcome, *, degraded: bool) -> Headline | None:
    """What has happened so far. Before any account has answered, it names the one that is being tried."""
    decision, attempt = outcome.decision, outcome.hit.attempt if outcome.hit else outcome.trying
    if decision is None:
        return None
    is_attempt = attempt and not (outcome.error or outcome.fallback or snapshot.is_routed_by_litellm)
    actions, reasons = (
        _of_attempt(snapshot, outcome, attempt) if attempt and is_attempt else _of_others(snapshot, outcome, decision)
    )
    if outcome.hit and (failure := outcome.hit.served.failure):
        reasons.append(f"the stream broke ({failure.fault.value}), so a retry goes to another account if one can serve")
    if outcome.waited:
        actions.append("waited")
    if degraded or snapshot.request.degraded:
        actions.append("degraded")
    compaction = attempt.compaction if attempt and is_attempt else None
    before, after = (compaction.before, compaction.after) if compaction else (None, None)
    return Headline("; ".join(reasons), _account(outcome), tuple(actions), before, after)


def event(snapshot: Snapshot, outcome: Outcome, lessons: Lessons, now: float, *, degraded: bool) -> Event:
    """The whole record of a turn that has ended."""
    request, history, hit, decision = snapshot.request, snapshot.history, outcome.hit, outcome.decision
    line = headline(snapshot, outcome, degraded=degraded) or Headline("")
    compaction = hit.attempt.compaction if hit else None
    verdict = decision.verdicts.get(line.account) if decision else None
    quota = lessons.health if hit and hit.attempt.route.credential is None else None
    would = decision if snapshot.observing and decision and decision.pick else None
    would_do: dict[Action, object] = {
        "compacted": would and would.compact,
        "handoff": snapshot.observing and lessons.handoff_is_due,
    }
    calls = calls_of(snapshot, outcome)
    # Later rounds and attempts reuse the compaction that an earlier one has made.
    compactions = [each.attempt.compaction for each in (*outcome.misses, *outcome.earlier, hit) if each]
    return Event(
        **line._asdict(),
        at=now,
        kind="error" if outcome.error or (hit and hit.served.failure) else "turn",
        combo=request.combo,
        session=history.session.scope.session if history else None,
        previous=_moved_from(snapshot, outcome, hit.attempt) if hit and "switched" in line.actions else None,
        accounts=account_verdicts(decision, line.account) if decision else (),
        failed=_failed_attempts(snapshot, outcome),
        retry_at=outcome.error.retry_at if isinstance(outcome.error, AllOut) else None,
        first_turn=snapshot.demand.home is None,
        sub_agent=bool(history and history.session.identity.agent),
        side_call=bool(history and history.session.is_side_call(history.conv)),
        call_id=request.sender.call_id,
        **snapshot.sent_by,
        model=verdict.candidate.account.model if verdict else None,
        window=verdict.room.window if verdict and verdict.room else None,
        used=quota.used if quota else None,
        resets_at=quota.resets_at if quota else None,
        input_tokens=sum(call.input_tokens for call in calls) or None,
        output_tokens=sum(call.output_tokens for call in calls) or None,
        cost=sum(call.nanodollars for call in calls) / NANO or None,
        calls=calls,
        overhead=outcome.overhead if hit and not outcome.waited else None,
        compaction=compaction.details if compaction else None,
        rung=next((each.rung for each in reversed(compactions) if each and each.fresh), None),
        recalls=outcome.recalls,
        after_fault=request.degraded,
        observed=snapshot.observing,
        would_use=would.pick.id if would and would.pick else None,
        would=tuple(action for action, is_due in would_do.items() if is_due),
    )


def account_verdicts(decision: Decision, served_by: str | None = None) -> tuple[AccountVerdict, ...]:
    """The first accounts' verdicts, and that of the one which served."""
    listed = {
        each.id: each for each in (*decision.verdicts.first(_MOST_LISTED), decision.verdicts.get(served_by)) if each
    }
    return tuple(
        AccountVerdict(id=verdict.id, eligible=verdict.block is None, reason=verdict.reason, retry_at=verdict.retry_at)
        for verdict in listed.values()
    )


def _failed_attempts(snapshot: Snapshot, outcome: Outcome) -> tuple[FailedAttempt, ...]:
    failures = ((miss.attempt.account, miss.error.failure) for miss in outcome.misses[:_MOST_LISTED])
    return tuple(
        FailedAttempt(
            account=account, fault=each.fault.value, status=each.status, message=snapshot.provider_words(each)
        )
        for account, each in failures
    )


def _account(outcome: Outcome) -> str | None:
    """The account that answered, is being tried, or gave the error."""
    if outcome.hit or outcome.fallback:
        return outcome.hit.attempt.account if outcome.hit else None
    if isinstance(outcome.error, AttemptFailed) and outcome.state.error_from:
        return outcome.state.error_from
    if outcome.error:
        return outcome.misses[-1].attempt.account if outcome.misses else None
    return outcome.trying.account if outcome.trying else None


def _moved_from(snapshot: Snapshot, outcome: Outcome, attempt: Attempt) -> str | None:
    demand = attempt.state.demand
    home = snapshot.demand.home or next(iter(demand.tried), None)
    return None if home == attempt.account or demand.is_detour or (outcome.hit and outcome.hit.served.cached) else home


def _of_attempt(snapshot: Snapshot, outcome: Outcome, attempt: Attempt) -> tuple[list[Action], list[str]]:
    sent, account, moved_from = attempt.sent, attempt.route.account, _moved_from(snapshot, outcome, attempt)
    compaction = attempt.compaction
    done: dict[Action, object] = {
        "switched": moved_from,
        "handoff": sent and sent.handoff,
        "compacted": compaction and not compaction.continued,
        "continued": compaction and compaction.continued,
        "replayed": sent and sent.replayed,
        "adapted": sent and sent.reduction,
        "fallback": snapshot.request.is_fallback,
        "resumed": outcome.is_resumed,
    }
    reasons, left = _passed_over(attempt.decision, account.id, moved_from), attempt.decision.verdicts.get(moved_from)
    if left and left.candidate.account.model != account.model:
        reasons.append(f"model {left.candidate.account.model} -> {account.model}")
    if compaction:
        method = "continued" if compaction.continued else "compacted"
        reasons.append(f"{method} {compaction.before} -> {compaction.after} tokens")
    if sent and sent.reduction:
        reasons.append(f"adapted for {account.id}, which cannot take this request's {sent.reduction.describe()}")
    return [action for action, happened in done.items() if happened], reasons


def _of_others(snapshot: Snapshot, outcome: Outcome, decision: Decision) -> tuple[list[Action], list[str]]:
    """For a request that an error ended, or that was not served by the relay's own pick."""
    first = decision.verdicts.first(_MOST_LISTED)
    if outcome.error and not isinstance(outcome.error, AttemptFailed):
        return [], [str(outcome.error)]
    if snapshot.observing and decision.pick:
        would = f"observe: would {'compact for' if decision.compact else 'use'} {decision.pick.id}"
        return [], [would, *_passed_over(decision, decision.pick.id, None)]
    if snapshot.observing:
        return [], ["observe: no account would serve"]
    if snapshot.is_routed_by_litellm:
        reason = AFTER_A_FAULT if snapshot.request.degraded else "routed by the strategy that the request named"
        return ["fallback"] if outcome.fallback else [], [reason]
    if outcome.error:
        return [], [*(f"{v.id}: {v.reason}" for v in first if v.block), "the caller gets the account's own error"]
    return ["fallback"], ["served by one of the operator's fallbacks", *(f"{v.id}: {v.reason}" for v in first)]


def _passed_over(decision: Decision, pick: str, moved_from: str | None) -> list[str]:
    """Why each account of higher priority did not serve, and why the session left its own."""
    ahead = {verdict.id: verdict for verdict in islice(decision.verdicts.ahead_of(pick), _MOST_LISTED)}
    left = decision.verdicts.get(moved_from)
    passed = [*ahead.values(), *([left] if left and left.id not in ahead and _has_trouble(left) else [])]
    reasons = [f"{verdict.id}: {verdict.reason}" for verdict in passed if _has_trouble(verdict)]
    if len(reasons) > _NAMED_IN_REASON:
        reasons[_NAMED_IN_REASON:] = ["and more"]
    if moved_from and left is None:
        why = OVER_BUDGET if decision.verdicts.demand.home_over_budget else "LiteLLM does not offer it for this request"
        reasons.insert(0, f"{moved_from}: {why}")
    if ready := [verdict.id for verdict in passed if not _has_trouble(verdict)]:
        note = decision.note or "new sessions are shared by weight"
        reasons.append(f"{', '.join(ready[:_NAMED_IN_REASON])}: passed over, as {note}")
    elif moved_from and not reasons:
        reasons.append(decision.note or f"back to {pick}, which has priority")
    return reasons


def _has_trouble(verdict: Verdict) -> bool:
    return verdict.block is not None or verdict.tier is not Tier.GOOD
