"""Puts what happened in a turn into the event that operators and clients see."""

from dataclasses import dataclass, field

from litellm_context_relay.accounts.health import health
from litellm_context_relay.events.event import AccountVerdict, Action, Event, Kind
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.failover import Outcome
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, Refusal
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.verdicts import Tier, Verdict

_NAMED_IN_REASON = 8


@dataclass(slots=True)
class TurnReport:
    """What is known of a turn's result so far. `event` adds what a stream's end and Redis's state say."""

    kind: Kind
    decision: Decision
    reason: str
    account: str | None = None
    outcome: Outcome | None = None
    moved_from: str | None = None
    actions: list[Action] = field(default_factory=list)
    retry_at: float | None = None
    would_use: str | None = None
    overhead: float | None = None

    def event(self, context: TurnContext) -> Event:
        services, outcome = context.services, self.outcome
        kind, reason, used = self.kind, self.reason, None
        compaction = outcome.sent.compaction if outcome and outcome.sent else None
        if outcome and outcome.route.credential is None:
            used = health(outcome.route.account, services.tracker.state(outcome.route), services.clock()).used
        if outcome and (failure := outcome.served.failure):
            broke = f"the stream broke ({failure.fault.value}), so a retry goes to another account if one can serve"
            kind, reason = "error", f"{reason}; {broke}" if reason else broke
        degraded: list[Action] = ["degraded"] if context.budget.degraded else []
        return Event(
            at=services.clock(),
            kind=kind,
            combo=context.request.combo,
            session=context.history.session.scope.session if context.history else None,
            account=self.account,
            previous=self.moved_from,
            actions=(*self.actions, *degraded),
            reason=reason,
            accounts=account_verdicts(self.decision),
            retry_at=self.retry_at,
            tokens_before=compaction.before if compaction else None,
            tokens_after=compaction.after if compaction else None,
            rung=compaction.rung if compaction and compaction.fresh else None,
            would_use=self.would_use,
            used=used,
            overhead=self.overhead,
        )


def account_verdicts(decision: Decision) -> tuple[AccountVerdict, ...]:
    return tuple(
        AccountVerdict(id=verdict.id, eligible=verdict.block is None, reason=verdict.reason, retry_at=verdict.retry_at)
        for verdict in decision.verdicts
    )


def describe_served(outcome: Outcome) -> TurnReport:
    decision, sent, account, demand = outcome.decision, outcome.sent, outcome.route.account, outcome.state.demand
    home = demand.home or next(iter(demand.tried), None)
    moved_from = None if home == account.id or outcome.is_detour or outcome.served.cached else home
    compaction = sent.compaction if sent else None
    done: dict[Action, object] = {
        "switched": moved_from,
        "handoff": sent and sent.handoff,
        "compacted": compaction and not compaction.continued,
        "continued": compaction and compaction.continued,
        "replayed": sent and sent.replayed,
    }
    reasons = _passed_over(decision, account.id, moved_from)
    model_before = next((v.candidate.account.model for v in decision.verdicts if v.id == moved_from), None)
    if model_before not in (None, account.model):
        reasons.append(f"model {model_before} -> {account.model}")
    if compaction:
        method = "continued" if compaction.continued else "compacted"
        reasons.append(f"{method} {compaction.before} -> {compaction.after} tokens")
    actions = [action for action, happened in done.items() if happened]
    return TurnReport("turn", decision, "; ".join(reasons), account.id, outcome, moved_from, actions)


def describe_fallback(decision: Decision) -> TurnReport:
    reasons = [f"{verdict.id}: {verdict.reason}" for verdict in decision.verdicts]
    return TurnReport("turn", decision, "; ".join(["served by one of the operator's fallbacks", *reasons]))


def describe_error(decision: Decision, error: AttemptFailed | Refusal, account: str | None) -> TurnReport:
    reason = str(error)
    if isinstance(error, AttemptFailed):
        reasons = [f"{verdict.id}: {verdict.reason}" for verdict in decision.verdicts if verdict.block]
        reason = "; ".join([*reasons, "the caller gets the account's own error"])
    return TurnReport(
        "error", decision, reason, account, retry_at=error.retry_at if isinstance(error, AllOut) else None
    )


def describe_observed(decision: Decision) -> TurnReport:
    """What the relay would have done with a request that stock LiteLLM routes."""
    if decision.pick is None:
        return TurnReport("turn", decision, "observe: no account would serve")
    would = f"observe: would {'compact for' if decision.compact else 'use'} {decision.pick.id}"
    reason = "; ".join([would, *_passed_over(decision, decision.pick.id, None)])
    return TurnReport("turn", decision, reason, would_use=decision.pick.id)


def _passed_over(decision: Decision, pick: str, moved_from: str | None) -> list[str]:
    """Why each account of higher priority did not serve, and why the session left its own."""
    at = next(at for at, verdict in enumerate(decision.verdicts) if verdict.id == pick)
    left = [verdict for verdict in decision.verdicts[at + 1 :] if verdict.id == moved_from and _has_trouble(verdict)]
    passed = decision.verdicts[:at] + left
    reasons = [f"{verdict.id}: {verdict.reason}" for verdict in passed if _has_trouble(verdict)]
    if len(reasons) > _NAMED_IN_REASON:
        reasons[_NAMED_IN_REASON:] = [f"{len(reasons) - _NAMED_IN_REASON} more"]
    if ready := [verdict.id for verdict in passed if not _has_trouble(verdict)]:
        note = decision.note or "new sessions are shared by weight"
        reasons.append(f"{', '.join(ready[:_NAMED_IN_REASON])}: passed over, as {note}")
    elif moved_from and not reasons:
        reasons.append(decision.note or f"back to {pick}, which has priority")
    return reasons


def _has_trouble(verdict: Verdict) -> bool:
    return verdict.block is not None or verdict.tier is not Tier.GOOD
