"""Background work for a switch that is coming: the handoff, and the compaction that the next account will need."""

from contextlib import suppress
from dataclasses import replace

from litellm_context_relay.accounts.health import Health
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Fault
from litellm_context_relay.handoff.writer import HandoffJob
from litellm_context_relay.relay.context import Context, Talk
from litellm_context_relay.relay.settling import Outcome
from litellm_context_relay.relay.shaping import Shaper
from litellm_context_relay.relay.summarisers import RequestSummariser
from litellm_context_relay.relay.telling import event_of
from litellm_context_relay.routing.facts import Tried
from litellm_context_relay.store.batch import Batch
from litellm_context_relay.summary import Summary
from litellm_context_relay.wire import Conversation, assistant_item, user_item

_HANDOFF_TOKENS = 1000
"""Room left for the handoff, which may not be written yet."""


def prepare_for_switch(context: Context, talk: Talk, shaper: Shaper, outcome: Outcome, standing: Health) -> None:
    services, session, account = context.services, talk.session, outcome.route.account.id
    if session.thread.due is None:
        return
    job = HandoffJob(session.scope, session.thread.due, talk.conv, standing.resets_at, context.settings)

    async def summarise() -> tuple[Summary, str]:
        await shaper.expand()
        return await RequestSummariser(context, account, background=True).handoff(_as_said(talk, shaper, outcome))

    services.background.start(
        ("handoff", session.scope, job.due.name), lambda: services.handoff_writer.write(job, summarise)
    )
    if shaper.may_compact:
        services.background.start(("bridge", session.scope, job.due.name), lambda: _bridge(context, shaper, account))


def _as_said(talk: Talk, shaper: Shaper, outcome: Outcome) -> Conversation:
    """The history, with the notes that stood in for its start, and with the answer."""
    conv, sent, answer = shaper.history, outcome.sent, "".join(outcome.served.reply.text)
    raws = [item.raw for item in conv.items]
    if sent and sent.parcel:
        raws.insert(conv.lead, user_item(conv.api, sent.parcel.text))
    # Without an id, a handoff may hold only what the next request will show that it has.
    if answer and talk.session.identity:
        raws.append(assistant_item(conv.api, answer))
    return conv.with_items(raws)


async def _bridge(context: Context, shaper: Shaper, account: str) -> None:
    services = context.services
    demand = replace(context.demand, home=account, ordered=None, tried={account: Tried(Fault.SPENT)})
    decision = context.decide(demand)
    pick = decision.pick
    if pick is None or pick.room is None or not decision.compact:
        return
    if not await shaper.expand() and context.talk and context.talk.bound.chained:
        return
    with suppress(CannotFit):
        reserved = min(_HANDOFF_TOKENS, pick.room.window // 20)
        fitted = await shaper.compact(pick.id, pick.room, reserved, current=account, background=True)
        if fitted.fresh:
            sizes = {"tokens_before": fitted.before, "tokens_after": fitted.after, "rung": fitted.rung}
            reason = f"{fitted.before} -> {fitted.after} tokens, ready for the move to {pick.id}"
            batch = Batch()
            services.reporter.report(
                batch, event_of(context, "compaction", decision, account=account, reason=reason, **sizes)
            )
            await services.redis.send(batch)
