"""Stores what a turn has learned, so that the next turn finds it on any worker."""

from functools import partial

from litellm_context_relay.accounts.state import AccountState
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.store import latest_field
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.learn import AccountLesson, Lessons, When
from litellm_context_relay.relay.outcome import Outcome
from litellm_context_relay.relay.snapshot import History
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.store.outbox import Write


async def settle(
    context: TurnContext, lessons: Lessons, outcome: Outcome | None = None, event: Event | None = None
) -> None:
    """The one place where a turn writes. `outcome` and `event` are given once the turn has ended."""
    services, history = context.services, context.history
    is_gathered = lessons.when is When.WITH_OTHERS and not services.redis.problem
    batch = services.outbox.batch() if is_gathered else Batch()
    # Of gathered writes with one name, only the last is sent.
    writes: dict[object, Write] = {}
    for lesson in lessons.accounts:
        writes |= _of_account(context, lesson, batch)
    if history and outcome and lessons.thread:
        _note_reply(context, history, outcome, lessons.thread, batch)
        writes[history.session.scope, history.session.name] = services.sessions.save(
            history.session, lessons.thread, history.conv, outcome.reply, context.settings
        )
    if event:
        writes["event", event.session, latest_field(event)] = partial(services.reporter.store, event=event)
    if history and outcome:
        scope, part = history.session.scope, history.session.identity.part
        writes["forgotten", scope, part] = partial(services.forgetting.watch, scope=scope, part=part)
    for name, write in writes.items():
        if is_gathered:
            services.outbox.put(name, write)
        else:
            write(batch)
    is_stored = is_gathered or await context.send(batch)
    if event:
        services.reporter.note(event if is_stored or "degraded" in event.actions else _degraded(event))


def _degraded(event: Event) -> Event:
    return event.model_copy(update={"actions": (*event.actions, "degraded")})


def _of_account(context: TurnContext, lesson: AccountLesson, batch: Batch) -> dict[object, Write]:
    services, route = context.services, lesson.route
    services.tracker.count(batch, route, lesson.use)
    # `status` shows a wildcard as one account, under the name without the model.
    shared = AccountState(lesson.new.reading if lesson.tokens else None)
    records = {route.shared_name: shared, route.name: lesson.new}
    for name, new in records.items():
        services.tracker.note(name, new)
    if lesson.tokens:
        services.summary_budget.note_turn(route.name, lesson.tokens)
        services.usage_poll.consider(route, context.upstream.usage_source)
    return {name: partial(services.tracker.store, name=name, new=new) for name, new in records.items()}


def _note_reply(context: TurnContext, history: History, outcome: Outcome, thread: Thread, batch: Batch) -> None:
    """Adds the reply's state and chain, any handoff that stays, and the accounts that the session has outgrown."""
    services, session, sent = context.services, history.session, outcome.hit and outcome.hit.attempt.sent
    if sent and (accepted := outcome.accepted(outcome.reply)):
        services.replay.remember(batch, session.scope, accepted, context.history_ttl, context.request.guarded_reply)
        if sent.handoff and thread.kept and thread.kept is not session.thread.kept:
            services.handoff_delivery.keep(batch, session.scope, thread.kept, sent.handoff.text)
    name = f"{session.scope.session} {session.scope.caller} {session.name}"
    for account in thread.too_large_for:
        services.accounts.mark_too_large(batch, account, name, services.clock())
    for account in set(session.thread.too_large_for).difference(thread.too_large_for):
        services.accounts.unmark_too_large(batch, account, name)
