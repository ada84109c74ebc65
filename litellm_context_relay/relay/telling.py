"""A turn's decision, put into the event that operators and clients see."""

from litellm_context_relay.events.event import Action, Event, Kind
from litellm_context_relay.relay.context import Context
from litellm_context_relay.relay.shaping import Outgoing
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.verdicts import Block, Tier, Verdict

_NAMED_IN_REASON = 8


def event_of(context: Context, kind: Kind, decision: Decision, **fields: object) -> Event:
    remarks = [
        {"id": verdict.id, "eligible": verdict.block is None, "reason": verdict.reason, "retry_at": verdict.retry_at}
        for verdict in decision.verdicts
    ]
    session = context.talk.session.scope.session if context.talk else None
    known = {"at": context.services.clock(), "kind": kind, "combo": context.request.combo, "session": session}
    return Event.model_validate({**known, "accounts": remarks, **fields})


def served_event(
    context: Context, decision: Decision, pick: Verdict, sent: Outgoing | None, previous: str | None, **fields: object
) -> Event:
    """`previous` is the account that the session moved from, if it moved."""
    fitted = sent.fitted if sent else None
    done: dict[Action, object] = {
        "switched": previous,
        "handoff": sent and sent.parcel,
        "compacted": fitted and not fitted.continued,
        "continued": fitted and fitted.continued,
        "replayed": sent and sent.replayed,
    }
    reasons = why(decision, pick, previous)
    before = next((v.candidate.account.model for v in decision.verdicts if v.id == previous), None)
    if before not in (None, pick.candidate.account.model):
        reasons.append(f"model {before} -> {pick.candidate.account.model}")
    if fitted:
        reasons.append(f"{'continued' if fitted.continued else 'compacted'} {fitted.before} -> {fitted.after} tokens")
        fields |= {"tokens_before": fitted.before, "tokens_after": fitted.after}
        fields["rung"] = fitted.rung if fitted.fresh else None
    actions = tuple(action for action, happened in done.items() if happened)
    reason = "; ".join(reasons)
    return event_of(
        context, "turn", decision, account=pick.id, previous=previous, actions=actions, reason=reason, **fields
    )


def why(decision: Decision, pick: Verdict, previous: str | None) -> list[str]:
    """Each account of higher priority that was passed over, and the one that the session left."""
    at = next(at for at, verdict in enumerate(decision.verdicts) if verdict.id == pick.id)
    passed = decision.verdicts[:at] + [v for v in decision.verdicts[at + 1 :] if v.id == previous and _troubled(v)]
    reasons = [f"{verdict.id}: {verdict.reason}" for verdict in passed if _troubled(verdict)]
    if len(reasons) > _NAMED_IN_REASON:
        reasons[_NAMED_IN_REASON:] = [f"{len(reasons) - _NAMED_IN_REASON} more"]
    if skipped := [verdict.id for verdict in passed if not _troubled(verdict)]:
        note = decision.note or "new sessions are shared by weight"
        reasons.append(f"{', '.join(skipped[:_NAMED_IN_REASON])}: passed over, as {note}")
    elif previous and not reasons:
        reasons.append(decision.note or f"back to {pick.id}, which has priority")
    return reasons


def too_large_for(decision: Decision) -> tuple[str, ...]:
    return tuple(verdict.id for verdict in decision.verdicts if verdict.block is Block.SIZE)


def _troubled(verdict: Verdict) -> bool:
    return verdict.block is not None or verdict.tier is not Tier.GOOD
