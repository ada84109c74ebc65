"""The answer to a request that no account can serve."""

from litellm_context_relay.compaction import floor
from litellm_context_relay.core.records import Fault
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.relay.context import Context
from litellm_context_relay.relay.ports import AllOut, Refusal, TooLong
from litellm_context_relay.relay.shaping import Shaper
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.fit import TOO_LARGE
from litellm_context_relay.routing.verdicts import Block, Verdict

_AFTER_COMPACTION = " The history was compacted, and that was not enough."


async def refusal(context: Context, shaper: Shaper | None, decision: Decision) -> Refusal:
    verdicts, least = decision.verdicts, context.demand.tokens or 0
    if shaper and shaper.may_compact and not all(verdict.fits for verdict in verdicts):
        least = await in_thread(floor, shaper.history, context.services.tokens)
    out = [verdict for verdict in verdicts if verdict.block is Block.OUT]
    awaited = [verdict for verdict in out if _could_take(verdict, least)]
    too_small = [v for v in verdicts if v.reason == TOO_LARGE or (v.block is Block.OUT and not _could_take(v, least))]
    compacted = _AFTER_COMPACTION if shaper and shaper.compacted else ""
    if too_small and not awaited:
        most = max((verdict.room.window for verdict in too_small if verdict.room), default=0)
        size = max(context.demand.tokens or 0, most + 1)
        why = compacted or (" What must stay fits no account." if shaper and shaper.may_compact else "")
        return TooLong(f"prompt is too long: {size} tokens > {most} maximum.{why}")
    reasons = "; ".join(f"{verdict.id}: {verdict.reason.rstrip('.')}" for verdict in verdicts)
    first = min(awaited, key=lambda verdict: verdict.retry_at or 0, default=None)
    message = f"No account of {context.request.combo} can serve this request now. {reasons}.{compacted}"
    spent = bool(awaited) and not any(_fault(context, verdict) is Fault.RATE_LIMIT for verdict in awaited)
    spent = spent and any(_fault(context, verdict) is Fault.SPENT for verdict in awaited)
    return AllOut(message, first.retry_at if first else None, spent=spent)


def _could_take(verdict: Verdict, least: int) -> bool:
    return verdict.room is None or not verdict.room.certain or least <= verdict.room.window


def _fault(context: Context, verdict: Verdict) -> Fault:
    return (verdict.health.outage or context.demand.tried[verdict.id]).fault
