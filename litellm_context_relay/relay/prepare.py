"""Background work for a switch that is coming: the handoff, and the compaction that the next account will need."""

from dataclasses import replace

from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Fault
from litellm_context_relay.core.text import digest
from litellm_context_relay.core.threads import working_for
from litellm_context_relay.events.event import Event
from litellm_context_relay.handoff.record import Handoff
from litellm_context_relay.handoff.writer import HandoffJob, Written
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.describe import account_verdicts
from litellm_context_relay.relay.learn import Lessons
from litellm_context_relay.relay.outcome import Hit
from litellm_context_relay.relay.rewrite import Rewriter
from litellm_context_relay.relay.snapshot import History
from litellm_context_relay.relay.summary_models import RequestSummariser
from litellm_context_relay.routing.decide import decide
from litellm_context_relay.routing.facts import Tried
from litellm_context_relay.routing.state import FailoverState
from litellm_context_relay.sessions.covered import Covered
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.wire import Conversation, assistant_item, user_item

_HANDOFF_TOKENS = 1000
"""Room left for the handoff, which may not be written yet."""


def prepare_for_switch(context: TurnContext, history: History, rewriter: Rewriter, hit: Hit, lessons: Lessons) -> None:
    """Starts both jobs for the session whose account has just entered the handoff band."""
    services, session, account, thread = context.services, history.session, hit.attempt.account, lessons.thread
    if thread is None or thread.due is None or lessons.health is None:
        return
    previous = history.conv.previous_id

    async def is_stale(handoff: Handoff) -> bool:
        if previous and digest(previous) == session.thread.response and handoff.from_account == account:
            return False  # which saves reading a whole chain on every turn
        await rewriter.replay()
        conv, covered = rewriter.whole, handoff.messages
        return not (covered.opens(conv, thread.asked) or session.continues(covered, conv, previous))

    job = HandoffJob(session.scope, thread.due, is_stale, lessons.health.resets_at, context.settings)
    after_switch = replace(
        hit.attempt.state.demand,
        home=account,
        preferred=None,
        whole_window=False,
        tried={account: Tried(Fault.SPENT)},
    )

    async def summarise() -> Written:
        with working_for(context.request.caller):
            await rewriter.replay()
            summariser = RequestSummariser(context, after_switch, background=True)
            conv = rewriter.whole
            summary, model = await summariser.handoff(_to_summarise(history, conv, hit))
            return Written(summary, model, Covered.of(conv, thread.response), len(conv.items))

    async def compact() -> None:
        with working_for(context.request.caller):
            await _compact_ahead(context, history, rewriter, replace(hit.attempt.state, demand=after_switch))

    name = session.scope, job.due.name
    services.background.start(("handoff", name), lambda: services.handoff_writer.write(job, summarise))
    if rewriter.shortener.is_allowed:
        services.background.start(("compaction", name), compact)


def _to_summarise(history: History, conv: Conversation, hit: Hit) -> Conversation:
    """The history and any handoff that it carried."""
    sent, answer = hit.attempt.sent, "".join(hit.served.reply.text)
    raws = conv.raws
    if sent and sent.handoff:
        raws.insert(conv.lead, user_item(conv.api, sent.handoff.text))
    # Other clients send the answer back themselves, unless their user has rejected it or a guardrail has masked it.
    if answer and history.session.never_sends_history:
        raws.append(assistant_item(conv.api, answer))
    return conv.with_items(raws)


async def _compact_ahead(context: TurnContext, history: History, rewriter: Rewriter, state: FailoverState) -> None:
    """Compacts for the next account while this one can still write the summary, if the next is too small."""
    services = context.services
    decision = decide(services.tracker.pool(context.pool.ranking), state.demand, context.settings, services.clock())
    pick = decision.pick
    if pick is None or pick.room is None or not decision.compact:
        return
    await rewriter.replay()
    try:
        reserved = min(_HANDOFF_TOKENS, pick.room.window // 20)
        compaction = await rewriter.shorten(pick, state, reserved, ahead=True)
    except CannotFit:
        return  # the turn that moves will say so
    if not compaction.fresh:
        return
    event = Event(
        at=services.clock(),
        kind="compaction",
        combo=context.request.combo,
        session=history.session.scope.session,
        account=state.demand.home,
        caller=context.request.caller,
        reason=f"{compaction.before} -> {compaction.after} tokens, ready for the move to {pick.id}",
        accounts=account_verdicts(decision),
        tokens_before=compaction.before,
        tokens_after=compaction.after,
        compaction=compaction.details,
        rung=compaction.rung,
    )
    batch = Batch()
    services.reporter.report(batch, event)
    services.forgetting.watch(batch, history.session.scope)
    await services.redis.send(batch)
