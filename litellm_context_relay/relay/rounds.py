"""What follows a round with a model: the end of the turn, or another round."""

from dataclasses import replace

from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.outcome import Hit, Outcome
from litellm_context_relay.relay.ports import NoAnswer
from litellm_context_relay.relay.rewrite import Rewriter
from litellm_context_relay.wire import Reply
from litellm_context_relay.wire.joining import Round

_ORDINARY_ENDS = (None, "stop", "end_turn", "tool_use", "tool_calls")


def after(context: TurnContext, outcome: Outcome, finished: Round, rewriter: Rewriter) -> Outcome:
    """The outcome with which the turn ends or, if it has no `hit`, the one from which the next round starts."""
    hit, recall = outcome.hit, rewriter.shortener.recall
    if hit is None or recall is None:
        return outcome
    goes_on, outcome = recall.add(finished), replace(outcome, recalls=recall.calls)
    if not goes_on:
        if outcome.earlier and _is_blank(hit.served.reply, finished):
            hit = Hit(hit.attempt, replace(hit.served, reply=replace(hit.served.reply, finished=False)))
            error = NoAnswer("The model searched the earlier conversation, and then gave no answer.")
            return replace(outcome, hit=hit, error=error)
        return outcome
    if sent := hit.attempt.sent:
        account = hit.attempt.route.account
        context.services.replay.learn(sent.bound, sent.before_dialect, account, sent.variant, hit.served.reply)
        rewriter.shortener.keep(account.id, sent.compaction)
    state = outcome.state
    if not state.demand.is_detour:  # the account that has answered is the first choice for the next round
        demand = replace(state.demand, home=hit.attempt.account, since=context.services.clock(), at_user_turn=False)
        state = replace(state, demand=demand)
    return replace(outcome, state=state, hit=None, earlier=(*outcome.earlier, hit))


def _is_blank(reply: Reply, finished: Round) -> bool:
    """Whether the last round gives the client no answer. One that ran out of tokens or was refused says so itself."""
    if finished.awaits_client or reply.stop_reason not in _ORDINARY_ENDS:
        return False
    return bool(finished.hidden_calls) or not ("".join(reply.text).strip() or reply.usage_is_summed)
