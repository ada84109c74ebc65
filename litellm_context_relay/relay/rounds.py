"""What follows a round with a model: the end of the turn, or another round."""

from collections.abc import Sequence
from dataclasses import replace

from litellm_context_relay.core.records import Fault, Json
from litellm_context_relay.recall.service import Recall
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.outcome import Hit, Outcome
from litellm_context_relay.relay.ports import NoAnswer
from litellm_context_relay.relay.rewrite import Rewriter
from litellm_context_relay.wire import Reply
from litellm_context_relay.wire.joining import Round, Seam
from litellm_context_relay.wire.parameters import asks_for_free_text

_MOST_RESUMES = 2
_ORDINARY_ENDS = (None, "stop", "end_turn", "tool_use", "tool_calls")


def may_resume(context: TurnContext) -> bool:
    """Whether this request's stream could go on after a break. A chain could not, unless we hold its history."""
    if context.history is None or context.is_routed_by_litellm or context.request.verbatim:
        return False
    conv = context.history.conv
    is_held = context.history_ttl > 0 and not context.budget.degraded
    is_kept_upstream = bool(conv.body.get("conversation")) or (conv.may_chain and not is_held)
    return context.settings.resume and asks_for_free_text(conv.body) and not is_kept_upstream


def after_break(context: TurnContext, outcome: Outcome, hit: Hit) -> Outcome | None:
    """The outcome from which the rest is asked for, after `hit` has broken or has not joined. None gives up."""
    state, failure = outcome.state, hit.served.failure
    if outcome.resumes >= _MOST_RESUMES or (failure and failure.fault is Fault.REQUEST):
        return None
    seam, demand, account = state.seam, state.demand, hit.attempt.route.account
    text = seam.text if seam else "".join(hit.served.reply.text)
    if seam and not seam.has_joined:
        demand = replace(demand, strayed=demand.strayed | {account.id})
    else:
        given = context.services.tokens.count(text[len(seam.old) :] if seam else text)
        demand = replace(demand, model=account.model_name, tokens=(demand.tokens or 0) + given)
        demand = replace(demand, avoid=account.id, broke_twice=demand.avoid == account.id)
    state = replace(state, demand=demand, seam=Seam(text))
    earlier = (*outcome.earlier, _as_given(context, hit, "", ()))
    return replace(outcome, state=state, hit=None, earlier=earlier, resumes=outcome.resumes + 1)


def given_up(outcome: Outcome) -> Outcome:
    """The turn ends with the last stream that the client saw break. An answer that did not join moves no session."""
    seam = outcome.state.seam
    if seam is None or (outcome.hit and seam.has_joined):
        return outcome
    hits = [*outcome.earlier, *filter(None, [outcome.hit])]
    broken = next(
        hit for hit in reversed(hits) if hit.attempt.account == outcome.state.demand.avoid and hit.served.failure
    )
    earlier = tuple(hit for hit in hits if hit is not broken)
    return replace(outcome, hit=broken, earlier=earlier, decision=broken.attempt.decision, error=None)


def after_answer(context: TurnContext, outcome: Outcome, finished: Round, rewriter: Rewriter) -> Outcome:
    """The outcome with which the turn ends or, if it has no `hit`, the one from which the next round starts."""
    if outcome.hit and (seam := outcome.state.seam):
        whole = _as_given(context, outcome.hit, seam.text, finished.items if outcome.hit.served.reply.output else ())
        demand = replace(outcome.state.demand, model=None, strayed=frozenset())
        outcome = replace(outcome, hit=whole, state=replace(outcome.state, demand=demand, seam=None))
    hit, recall = outcome.hit, rewriter.shortener.recall
    return _after_recall(context, outcome, hit, finished, recall, rewriter) if hit and recall else outcome


def _after_recall(
    context: TurnContext, outcome: Outcome, hit: Hit, finished: Round, recall: Recall, rewriter: Rewriter
) -> Outcome:
    goes_on, outcome = recall.add(finished), replace(outcome, recalls=recall.calls)
    if not goes_on:
        if outcome.recalls and outcome.earlier and _is_blank(hit.served.reply, finished):
            hit = Hit(hit.attempt, replace(hit.served, reply=replace(hit.served.reply, finished=False)))
            error = NoAnswer("The model searched the earlier conversation, and then gave no answer.")
            return replace(outcome, hit=hit, error=error)
        return outcome
    if accepted := outcome.accepted(hit.served.reply):
        context.services.replay.learn(accepted)
        rewriter.shortener.keep(accepted.account, hit.attempt.compaction)
    state = outcome.state
    if not state.demand.is_detour:  # the account that has answered is the first choice for the next round
        demand = replace(state.demand, home=hit.attempt.account, since=context.services.clock(), at_user_turn=False)
        state = replace(state, demand=demand)
    return replace(outcome, state=state, hit=None, earlier=(*outcome.earlier, hit))


def _as_given(context: TurnContext, hit: Hit, text: str, output: Sequence[Json]) -> Hit:
    """The call that finishes a resumed answer stands for all of it. Each call keeps the tokens that it really wrote."""
    reply = hit.served.reply
    written = reply.output_tokens if reply.finished else None
    written = written or max(context.services.tokens.count("".join(reply.text)), reply.output_tokens or 0)
    reply = replace(reply, text=[text], output=list(output), output_tokens=written)
    return replace(hit, served=replace(hit.served, reply=reply))


def _is_blank(reply: Reply, finished: Round) -> bool:
    """Whether the last round gives the client no answer. One that ran out of tokens or was refused says so itself."""
    if finished.awaits_client or reply.stop_reason not in _ORDINARY_ENDS:
        return False
    return bool(finished.hidden_calls) or not ("".join(reply.text).strip() or reply.usage_is_summed)
