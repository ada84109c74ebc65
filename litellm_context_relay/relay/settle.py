"""Stores what a reply teaches about its account and its session, so that the next turn finds it on any worker."""

from litellm_context_relay.accounts.health import Health, health
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.records import Fault, Quota
from litellm_context_relay.handoff.writer import due_handoff, is_in_handoff_band
from litellm_context_relay.providers import read_codex_event
from litellm_context_relay.relay.context import History, TurnContext
from litellm_context_relay.relay.failover import Outcome
from litellm_context_relay.relay.ports import Served
from litellm_context_relay.routing.verdicts import Block, Verdict
from litellm_context_relay.store.batch import Batch


def settle(context: TurnContext, outcome: Outcome, batch: Batch, *, observing: bool = False) -> Health | None:
    """Adds the turn's writes to `batch`. Returns the account's health if a handoff is now due."""
    services, served, route, history = context.services, outcome.served, outcome.route, context.history
    if served.cached:
        return None
    _settle_account(context, outcome, batch)
    if history is None:
        return None
    session, sent = history.session, outcome.sent
    hands_over = context.takes_handoffs and served.reply.finished and not (observing or outcome.is_detour)
    if sent:
        ttl = 0 if observing else context.history_ttl
        services.replay.remember(
            batch, history.bound, session.scope, sent.conv, route.account, sent.variant, served.reply, ttl
        )
        if hands_over:
            services.handoff_delivery.carried(batch, session, sent.handoff, context.settings)
    _note_account(history, outcome, services.clock())
    _note_size(history, outcome)
    _note_too_large(context, history, outcome, batch)
    account_health = health(route.account, services.tracker.state(route), services.clock())
    is_due = hands_over and is_in_handoff_band(route.account, account_health, context.settings)
    if is_due:
        session.thread.due = due_handoff(session, history.conv, route.account.id, services.clock())
    reply_id = served.reply.id if _may_chain(history) else None
    services.sessions.save(batch, session, history.conv, reply_id, context.settings)
    return account_health if is_due else None


def is_routine(context: TurnContext, outcome: Outcome) -> bool:
    """Whether the next turn would be served in the same way even if it came before this one is stored."""
    served, route, sent, history = outcome.served, outcome.route, outcome.sent, context.history
    pick, demand = outcome.decision.pick, outcome.state.demand
    if history is None or sent is None or pick is None or history.session.thread.account != route.account.id:
        return False
    cooldown = pick.candidate.state.cooldown
    troubled = served.failure or demand.tried or demand.avoid or (cooldown and cooldown.fault)
    leaves_state = sent.variant or served.reply.blobs or _may_chain(history) or route.declared
    return not (troubled or leaves_state or is_low(quota_of(served, context.services.clock()), pick, context.settings))


def is_low(quota: Quota | None, pick: Verdict | None, settings: ComboSettings) -> bool:
    """Whether quota has reached a threshold, by the reply's reading or by the one before it."""
    used = [window.used for window in quota.windows] if quota else []
    used.append((pick.health.used or 0) if pick else 0)
    return max(used) >= min(settings.handoff_threshold, settings.rotate_threshold)


def quota_of(served: Served, now: float) -> Quota | None:
    """The quota that a reply reported. A stream's own event is newer than its headers."""
    event = served.reply.rate_limits
    return (read_codex_event(event, now) if event else None) or served.quota


def _may_chain(history: History) -> bool:
    """Whether the client may name this reply as its next request's `previous_response_id`."""
    return history.conv.api == "responses" and history.conv.body.get("store") is not False


def _settle_account(context: TurnContext, outcome: Outcome, batch: Batch) -> None:
    services, served, route = context.services, outcome.served, outcome.route
    quota, reply = quota_of(served, services.clock()), served.reply
    if served.failure:
        services.tracker.failed(batch, route, served.started, served.failure, quota)
    else:
        services.tracker.served(batch, route, served.started, quota)
    if route.declared:
        read = reply.input_tokens or (outcome.sent.size.tokens if outcome.sent else 0)
        written = reply.output_tokens or services.tokens.count("".join(reply.text))
        services.tracker.spend(batch, route, read + written)
    if fetch := context.upstream.usage_source(route):
        services.usage_poll.consider(route, fetch)


def _note_account(history: History, outcome: Outcome, now: float) -> None:
    thread, account, failure = history.session.thread, outcome.route.account.id, outcome.served.failure
    thread.avoid = account if failure and failure.fault is not Fault.REQUEST else None
    if account != thread.account and not outcome.is_detour:
        thread.account, thread.since = account, now
        if not outcome.served.reply.finished:
            thread.kept = None  # it belonged to the account that the session has left


def _note_size(history: History, outcome: Outcome) -> None:
    thread, sent, reported = history.session.thread, outcome.sent, outcome.served.reply.input_tokens
    thread.anchor, thread.ceilings = history.size.anchor, dict(outcome.state.demand.ceilings)
    if sent and sent.compaction:
        thread.compaction = sent.compaction.pointer
        thread.scale = (reported or sent.size.tokens) / max(sent.compaction.after + sent.size.handoff_tokens, 1)
    elif sent and reported and not history.conv.body.get("previous_response_id"):
        thread.anchor = history.size.reported(reported - sent.size.handoff_tokens)


def _note_too_large(context: TurnContext, history: History, outcome: Outcome, batch: Batch) -> None:
    """Lists the session under each account that it has outgrown, for `status`."""
    session, accounts = history.session, context.services.accounts
    outgrown = tuple(verdict.id for verdict in outcome.decision.verdicts if verdict.block is Block.SIZE)
    name = f"{session.scope.session} {session.scope.caller} {session.name}"
    for account in outgrown:
        accounts.mark_too_large(batch, account, name, context.services.clock())
    for account in set(session.thread.too_large_for).difference(outgrown):
        accounts.unmark_too_large(batch, account, name)
    session.thread.too_large_for = outgrown
