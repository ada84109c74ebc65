"""What a reply teaches, stored before its last byte so that the next turn finds it on any worker."""

from dataclasses import dataclass

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.accounts.health import Health, health
from litellm_context_relay.config import ComboSettings
from litellm_context_relay.core.records import Fault, Quota
from litellm_context_relay.handoff.writer import in_band, make_due
from litellm_context_relay.providers import read_codex_event
from litellm_context_relay.relay.context import Context, Talk
from litellm_context_relay.relay.ports import Served
from litellm_context_relay.relay.shaping import Outgoing
from litellm_context_relay.relay.telling import too_large_for
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.store.batch import Batch


@dataclass(frozen=True, slots=True)
class Outcome:
    served: Served
    route: Route
    decision: Decision
    sent: Outgoing | None
    detour: bool = False
    """One of LiteLLM's own limits sent this request here, and the session stays where it was."""


def settle(context: Context, outcome: Outcome, batch: Batch, *, observing: bool = False) -> Health | None:
    """Returns the account's health if this turn asks for a handoff."""
    services, served, route = context.services, outcome.served, outcome.route
    if served.cached:
        return None
    _settle_account(context, outcome, batch)
    talk = context.talk
    if talk is None:
        return None
    standing = health(route.account, services.tracker.state(route), services.clock())
    writes_text = not (observing or context.request.verbatim)
    wanted = served.reply.finished and not outcome.detour and in_band(route.account, standing, context.settings)
    if outcome.sent:
        life = context.settings.history_ttl if writes_text else 0
        scope, sent = talk.session.scope, outcome.sent
        services.replay.remember(batch, talk.bound, scope, sent.conv, route.account, sent.variant, served.reply, life)
        if writes_text and served.reply.finished and not outcome.detour:
            services.handoff_delivery.carried(batch, talk.session, sent.parcel, context.settings)
    changes = _whereabouts(context, talk, outcome) | _sizes(context, talk, outcome, batch)
    if wanted and writes_text:
        changes["due"] = make_due(talk.session, talk.conv, route.account.id, services.clock())
    talk.session.thread = talk.session.thread.model_copy(update=changes)
    services.sessions.save(
        batch, talk.session, talk.conv, served.reply.id if _may_chain(talk) else None, context.settings
    )
    return standing if wanted and writes_text else None


def is_routine(context: Context, outcome: Outcome) -> bool:
    """Whether the next turn would be served in the same way even if it came before this one is stored."""
    served, route, sent, talk, pick = outcome.served, outcome.route, outcome.sent, context.talk, outcome.decision.pick
    if talk is None or sent is None or pick is None or talk.session.thread.account != route.account.id:
        return False
    state = pick.candidate.state
    troubled = (
        served.failure or context.demand.tried or context.demand.avoid or (state.cooldown and state.cooldown.fault)
    )
    leaves_state = sent.variant or served.reply.blobs or _may_chain(talk) or route.declared
    return not (troubled or leaves_state or is_low(quota_of(served, context.services.clock()), pick, context.settings))


def is_low(quota: Quota | None, pick: Verdict | None, settings: ComboSettings) -> bool:
    """By the reply's reading or by the one before it."""
    used = [window.used for window in quota.windows] if quota else []
    used.append((pick.health.used or 0) if pick else 0)
    return max(used) >= min(settings.handoff_threshold, settings.rotate_threshold)


def _may_chain(talk: Talk) -> bool:
    return talk.conv.api == "responses" and talk.conv.body.get("store") is not False


def quota_of(served: Served, now: float) -> Quota | None:
    """A stream's own event is newer than its headers."""
    event = served.reply.rate_limits
    return (read_codex_event(event, now) if event else None) or served.quota


def _settle_account(context: Context, outcome: Outcome, batch: Batch) -> None:
    services, served, route = context.services, outcome.served, outcome.route
    quota, reply = quota_of(served, services.clock()), served.reply
    if served.failure:
        services.tracker.failed(batch, route, served.started, served.failure, quota)
    else:
        services.tracker.served(batch, route, served.started, quota)
    if route.declared:
        read = reply.input_tokens or (outcome.sent.tokens if outcome.sent else 0)
        services.tracker.spend(batch, route, read + (reply.output_tokens or services.tokens.count("".join(reply.text))))
    if fetch := context.upstream.usage_source(route):
        services.usage_poll.consider(route, fetch)


def _whereabouts(context: Context, talk: Talk, outcome: Outcome) -> dict[str, object]:
    account, failure = outcome.route.account.id, outcome.served.failure
    changes: dict[str, object] = {"avoid": account if failure and failure.fault is not Fault.REQUEST else None}
    if account != talk.session.thread.account and not outcome.detour:
        changes |= {"account": account, "since": context.services.clock()}
        if not outcome.served.reply.finished:
            changes["kept"] = None  # it belonged to the account that the session has left
    return changes


def _sizes(context: Context, talk: Talk, outcome: Outcome, batch: Batch) -> dict[str, object]:
    sent, reported, thread = outcome.sent, outcome.served.reply.input_tokens, talk.session.thread
    changes: dict[str, object] = {"anchor": talk.size.anchor, "ceilings": dict(context.demand.ceilings)}
    if sent and sent.fitted:
        changes["compaction"] = sent.fitted.pointer
        changes["scale"] = (reported or sent.tokens) / max(sent.fitted.after + sent.parcel_tokens, 1)
    elif sent and reported and not talk.conv.body.get("previous_response_id"):
        changes["anchor"] = talk.size.reported(reported - sent.parcel_tokens)
    blocked, accounts = too_large_for(outcome.decision), context.services.accounts
    if blocked or thread.too_large_for:
        scope = talk.session.scope
        name = f"{scope.session} {scope.caller} {talk.session.name}"
        for account in blocked:
            accounts.mark_too_large(batch, account, name, context.services.clock())
        for account in set(thread.too_large_for).difference(blocked):
            accounts.unmark_too_large(batch, account, name)
        changes["too_large_for"] = blocked
    return changes
