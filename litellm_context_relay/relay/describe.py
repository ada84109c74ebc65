"""Puts what happened in a turn into the event that operators and clients see."""

from dataclasses import dataclass, field

from litellm_context_relay.events.event import AccountVerdict, Action, Event, FailedAttempt, Headline, Kind
from litellm_context_relay.relay.attempts import Attempt, Miss
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.ports import AllOut, AttemptFailed, Refusal, Served
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.verdicts import Tier, Verdict

_NAMED_IN_REASON = 8
_LISTED_FAILURES = 20


@dataclass(slots=True)
class TurnReport:
    """What is known of a turn's result so far. `event` adds what the reply and the store have shown since."""

    kind: Kind
    decision: Decision
    reason: str
    account: str | None = None
    attempt: Attempt | None = None
    """The one that was answered, or is under way."""
    served: Served | None = None
    moved_from: str | None = None
    actions: list[Action] = field(default_factory=list)
    failed: tuple[FailedAttempt, ...] = ()
    retry_at: float | None = None
    overhead: float | None = None
    recalls: int = 0
    earlier_output: int = 0
    """The output tokens of the rounds before the last."""
    would_use: str | None = None
    would: list[Action] = field(default_factory=list)

    def headline(self, context: TurnContext) -> Headline:
        reason, sent = self.reason, self.attempt.sent if self.attempt else None
        if self.served and (failure := self.served.failure):
            broke = f"the stream broke ({failure.fault.value}), so a retry goes to another account if one can serve"
            reason = f"{reason}; {broke}" if reason else broke
        degraded: list[Action] = ["degraded"] if context.budget.degraded and "degraded" not in self.actions else []
        before, after = (sent.compaction.before, sent.compaction.after) if sent and sent.compaction else (None, None)
        return Headline(reason, self.account, (*self.actions, *degraded), before, after)

    def event(self, context: TurnContext) -> Event:
        headline, attempt, history = self.headline(context), self.attempt, context.history
        request, reply = context.request, self.served.reply if self.served else None
        compaction = attempt.sent.compaction if attempt and attempt.sent else None
        verdict = next((verdict for verdict in self.decision.verdicts if verdict.id == self.account), None)
        quota = context.health(attempt.route) if attempt and attempt.route.credential is None else None
        return Event(
            **headline._asdict(),
            at=context.services.clock(),
            kind="error" if self.served and self.served.failure else self.kind,
            combo=request.combo,
            session=history.session.scope.session if history else None,
            previous=self.moved_from,
            accounts=account_verdicts(self.decision),
            failed=self.failed,
            retry_at=self.retry_at,
            first_turn=context.demand.home is None,
            sub_agent=bool(history and history.session.identity.agent),
            call_id=request.sender.call_id,
            caller=request.caller,
            key_alias=request.sender.key_alias,
            user=request.sender.user,
            team=request.sender.team,
            team_alias=request.sender.team_alias,
            model=verdict.candidate.account.model if verdict else None,
            window=verdict.room.window if verdict and verdict.room else None,
            used=quota.used if quota else None,
            resets_at=quota.resets_at if quota else None,
            input_tokens=reply.input_tokens or (attempt.sent.size.tokens if attempt and attempt.sent else None)
            if reply
            else None,
            output_tokens=(self.earlier_output + (reply.output_tokens or 0) or None) if reply else None,
            overhead=self.overhead,
            compaction=compaction.details if compaction else None,
            rung=compaction.rung if compaction and compaction.fresh else None,
            recalls=self.recalls,
            after_fault=request.degraded,
            observed=context.observing,
            would_use=self.would_use,
            would=tuple(self.would),
        )


def account_verdicts(decision: Decision) -> tuple[AccountVerdict, ...]:
    return tuple(
        AccountVerdict(id=verdict.id, eligible=verdict.block is None, reason=verdict.reason, retry_at=verdict.retry_at)
        for verdict in decision.verdicts
    )


def failed_attempts(context: TurnContext, misses: list[Miss]) -> tuple[FailedAttempt, ...]:
    failures = ((miss.account, miss.error.failure) for miss in misses[:_LISTED_FAILURES])
    return tuple(
        FailedAttempt(
            account=account, fault=failure.fault.value, status=failure.status, message=context.provider_words(failure)
        )
        for account, failure in failures
    )


def describe_attempt(context: TurnContext, attempt: Attempt, served: Served | None) -> TurnReport:
    """`served` is None while the account has yet to answer."""
    decision, sent, account, demand = attempt.decision, attempt.sent, attempt.route.account, attempt.state.demand
    home = context.demand.home or next(iter(demand.tried), None)
    moved_from = None if home == account.id or demand.is_detour or (served and served.cached) else home
    compaction = sent.compaction if sent else None
    done: dict[Action, object] = {
        "switched": moved_from,
        "handoff": sent and sent.handoff,
        "compacted": compaction and not compaction.continued,
        "continued": compaction and compaction.continued,
        "replayed": sent and sent.replayed,
        "adapted": sent and sent.reduction,
        "fallback": context.request.is_fallback,
    }
    reasons = _passed_over(decision, account.id, moved_from)
    model_before = next((v.candidate.account.model for v in decision.verdicts if v.id == moved_from), None)
    if model_before not in (None, account.model):
        reasons.append(f"model {model_before} -> {account.model}")
    if compaction:
        method = "continued" if compaction.continued else "compacted"
        reasons.append(f"{method} {compaction.before} -> {compaction.after} tokens")
    if sent and sent.reduction:
        reasons.append(f"left out older pictures or files, or reasoning, which {account.id} cannot take")
    actions = [action for action, happened in done.items() if happened]
    return TurnReport("turn", decision, "; ".join(reasons), account.id, attempt, served, moved_from, actions)


def describe_fallback(decision: Decision) -> TurnReport:
    reasons = [f"{verdict.id}: {verdict.reason}" for verdict in decision.verdicts]
    reason = "; ".join(["served by one of the operator's fallbacks", *reasons])
    return TurnReport("turn", decision, reason, actions=["fallback"])


def describe_error(decision: Decision, error: AttemptFailed | Refusal, account: str | None) -> TurnReport:
    reason, retry_at = str(error), error.retry_at if isinstance(error, AllOut) else None
    if isinstance(error, AttemptFailed):
        reasons = [f"{verdict.id}: {verdict.reason}" for verdict in decision.verdicts if verdict.block]
        reason = "; ".join([*reasons, "the caller gets the account's own error"])
    return TurnReport("error", decision, reason, account, retry_at=retry_at)


def describe_observed(decision: Decision) -> TurnReport:
    """What the relay would have done with a request that stock LiteLLM routes."""
    if decision.pick is None:
        return TurnReport("turn", decision, "observe: no account would serve")
    would = f"observe: would {'compact for' if decision.compact else 'use'} {decision.pick.id}"
    reason = "; ".join([would, *_passed_over(decision, decision.pick.id, None)])
    return TurnReport(
        "turn", decision, reason, would_use=decision.pick.id, would=["compacted"] if decision.compact else []
    )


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
