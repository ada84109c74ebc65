"""Stores what a reply teaches about its account and its session, so that the next turn finds it on any worker."""

from collections.abc import Sequence

from litellm_context_relay.accounts.declared import Use
from litellm_context_relay.accounts.health import Health
from litellm_context_relay.accounts.size_guesses import after_hint, after_success
from litellm_context_relay.accounts.state import SizeHint
from litellm_context_relay.core.records import Fault, Quota
from litellm_context_relay.handoff.writer import due_handoff, is_in_handoff_band
from litellm_context_relay.providers import latest_quota
from litellm_context_relay.relay.attempts import Miss
from litellm_context_relay.relay.context import History, TurnContext
from litellm_context_relay.relay.failover import Outcome
from litellm_context_relay.relay.rewrite import Rewritten
from litellm_context_relay.routing.verdicts import Block
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.sessions.usage import Usage, judge_usage, was_truncated
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.wire import Reply
from litellm_context_relay.wire.joining import joined_reply, spoiled_blobs

_TICK = 0.001
"""The least step of a thread's `since`. Redis keeps the version of a thread whose `since` is later."""


def settle_account(context: TurnContext, outcome: Outcome, batch: Batch) -> None:
    """Adds the writes about the account that answered one round."""
    services, served, route, sent = context.services, outcome.served, outcome.attempt.route, outcome.attempt.sent
    tracker, quota, reply = services.tracker, quota_of(context, outcome), served.reply
    if served.failure:
        tracker.failed(batch, route, served.started, served.failure, quota)
    else:
        tracker.served(batch, route, served.started, quota)
    if sent and outcome.attempt.state.correction(route.account.id).bridge:
        limits = tracker.limits(route, served.started)
        limits.chat_only = True
        tracker.set_limits(batch, route, limits)
    tokens = (reply.input_tokens or (sent.size.tokens if sent else 0)) + (reply.output_tokens or 0)
    services.summary_budget.note_turn(route.name, tokens)
    if route.declared:
        unreported = 0 if reply.output_tokens else services.tokens.count("".join(reply.text))
        tracker.count(batch, route, Use(1, tokens + unreported) - outcome.attempt.claimed)
    services.usage_poll.consider(route, context.upstream.usage_source)


def blame_refusers(context: TurnContext, outcome: Outcome, misses: Sequence[Miss], batch: Batch) -> None:
    """Another account has served the request, so those that refused it without a reason were wrong to."""
    tried, session = outcome.attempt.state.demand.tried, context.session_mark
    for account, miss in {miss.account: miss for miss in misses}.items():
        if account in tried and tried[account].fault is Fault.UNEXPLAINED:
            message = context.provider_words(miss.error.failure)
            context.services.tracker.refused(batch, miss.attempt.route, miss.attempt.started, session, message)


def settle_session(
    context: TurnContext, history: History, outcome: Outcome, rounds: Sequence[Reply], batch: Batch
) -> Health | None:
    """Adds the writes about the session. Returns the account's health if a handoff is now due.

    `rounds` has each round's reply if the model called the recall tool, and is otherwise empty.
    """
    services, session, attempt = context.services, history.session, outcome.attempt
    account, sent = attempt.route.account, attempt.sent
    reply = joined_reply(rounds) if rounds else outcome.served.reply
    is_at_home = reply.finished and not attempt.state.demand.is_detour
    if sent:
        services.replay.remember(
            batch,
            history.bound,
            session.scope,
            sent.before_dialect,
            account,
            sent.variant,
            reply,
            context.history_ttl,
            spoiled=spoiled_blobs(rounds),
            joined=bool(rounds) or sent.offers_recall,
            guarded=context.request.guarded_reply,
        )
    _note_account(history, outcome)
    if is_at_home and sent and sent.handoff:
        services.handoff_delivery.carried(batch, session, history.conv, reply, sent.handoff, context.settings)
    if sent:
        _note_size(context, history, outcome, sent, batch)
    _note_too_large(context, history, outcome, batch)

    account_health = context.health(attempt.route)
    # Observe mode writes no handoff, and says once that it would have.
    may_be_due = context.takes_handoffs or (context.observing and session.thread.due is None)
    may_be_due = may_be_due and not session.may_be_one_shot(history.conv)
    is_due = may_be_due and is_at_home and is_in_handoff_band(account, account_health, context.settings)
    if is_due:
        session.thread.due = due_handoff(session, history.conv, account.id, services.clock())
    services.sessions.save(batch, session, history.conv, reply, context.settings)
    return account_health if is_due else None


def is_routine(context: TurnContext, outcome: Outcome) -> bool:
    """Whether the next turn would be served in the same way even if it came before this one is stored."""
    served, attempt, history = outcome.served, outcome.attempt, context.history
    route, sent, pick, demand = attempt.route, attempt.sent, attempt.decision.pick, attempt.state.demand
    if history is None or sent is None or pick is None or history.session.thread.account != route.account.id:
        return False
    limits = pick.candidate.state.limits
    troubled = (
        (limits and (limits.refused or limits.truncates_at))
        or served.failure
        or demand.tried
        or demand.avoid
        or attempt.state.corrections
    )
    leaves_state = sent.variant or served.reply.blobs or history.conv.may_chain or route.declared
    is_cut = judge_usage(sent.conv, sent.size.counted, served.reply) is Usage.TOO_LOW
    return not (troubled or leaves_state or is_cut or is_news(context, outcome))


def is_news(context: TurnContext, outcome: Outcome) -> bool:
    """Whether other requests should hear of this reply at once: the account is back, or its quota is low."""
    route, settings, quota = outcome.attempt.route, context.settings, quota_of(context, outcome)
    before, cooldown = context.health(route), context.services.tracker.state(route).cooldown
    used = max([before.used or 0, *(window.used for window in (quota.windows if quota else ()))])
    is_low = used >= min(settings.handoff_threshold, settings.rotate_threshold) * before.usable
    return is_low or bool(cooldown and cooldown.fault)


def quota_of(context: TurnContext, outcome: Outcome) -> Quota | None:
    served, model = outcome.served, outcome.attempt.route.account.model
    return latest_quota(served.reply.rate_limits, served.quota, model, context.services.clock())


def _note_account(history: History, outcome: Outcome) -> None:
    thread, attempt, failure = history.session.thread, outcome.attempt, outcome.served.failure
    account = attempt.route.account.id
    thread.avoid = account if failure and failure.fault is not Fault.REQUEST else None
    if thread.ceilings != attempt.state.demand.ceilings:
        thread.ceilings, thread.ceilings_at = dict(attempt.state.demand.ceilings), attempt.started
    thread.reductions = thread.reductions | dict(attempt.state.demand.reductions)
    if account != thread.account and not attempt.state.demand.is_detour:
        # Never earlier than the last move, whatever this worker's clock says.
        thread.account, thread.since, thread.most_reported = account, max(attempt.started, thread.since + _TICK), 0
        thread.kept = None  # it belonged to the account that the session has left
    elif thread.avoid:
        thread.since += _TICK  # so that a slow turn, which began before the break, does not erase it


def _note_size(context: TurnContext, history: History, outcome: Outcome, sent: Rewritten, batch: Batch) -> None:
    """Takes the usage that the provider reported as the next turn's estimate, where it describes the history."""
    thread, route, reply = history.session.thread, outcome.attempt.route, outcome.served.reply
    usage, reported = judge_usage(sent.conv, sent.size.counted, reply), reply.input_tokens or 0
    thread.anchor = history.size.anchor
    if route.account.id == thread.account:
        thread.compacted_on = route.account.id if sent.compaction else None
    if sent.compaction:
        thread.compaction = sent.compaction.pointer
        thread.scale = (reported if usage is Usage.SOUND else sent.size.tokens) / max(sent.size.counted, 1)
    elif usage is Usage.SOUND and not (sent.reduction or history.conv.body.get("previous_response_id")):
        thread.anchor = history.size.reported(reported - sent.size.added)
    if usage is not Usage.UNKNOWN:
        thread.most_reported = max(thread.most_reported, reported)
    if reply.finished:
        _note_what_was_read(context, thread, outcome, sent, batch)


def _note_what_was_read(context: TurnContext, thread: Thread, outcome: Outcome, sent: Rewritten, batch: Batch) -> None:
    """Learns the window of a server that cuts long prompts in silence, and unlearns sizes that have proved too low."""
    tracker, route, served = context.services.tracker, outcome.attempt.route, outcome.served
    before = tracker.limits(route, served.started)
    if was_truncated(sent.conv, sent.size.counted, served.reply, thread.most_reported):
        thread.ceilings, thread.ceilings_at = thread.ceilings | {route.account.id: thread.most_reported}, served.started
        limits = after_hint(before, SizeHint(session=context.session_mark, tokens=thread.most_reported, cut=True))
    else:
        limits = after_success(before, served.reply.input_tokens or 0, sent.size.tokens)
    if limits != before:
        tracker.set_limits(batch, route, limits)


def _note_too_large(context: TurnContext, history: History, outcome: Outcome, batch: Batch) -> None:
    """Lists the session under each account that it has outgrown, for `status`."""
    session, accounts = history.session, context.services.accounts
    outgrown = tuple(verdict.id for verdict in outcome.attempt.decision.verdicts if verdict.block is Block.SIZE)
    name = f"{session.scope.session} {session.scope.caller} {session.name}"
    for account in outgrown:
        accounts.mark_too_large(batch, account, name, context.services.clock())
    for account in set(session.thread.too_large_for).difference(outgrown):
        accounts.unmark_too_large(batch, account, name)
    session.thread.too_large_for = outgrown
