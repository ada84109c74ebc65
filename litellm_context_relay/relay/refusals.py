"""The relay's own answer to a request that no account can serve."""

from litellm_context_relay.compaction.required import floor
from litellm_context_relay.core.records import Fault
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.ports import AllOut, Refusal, TooLong
from litellm_context_relay.relay.rewrite import Rewriter
from litellm_context_relay.routing.decide import Decision
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.failures import MISMATCHES
from litellm_context_relay.routing.fit import TOO_LARGE
from litellm_context_relay.routing.verdicts import Block, Verdict

_MOST_NAMED = 20
_AFTER_COMPACTION = " The history was compacted, and that was not enough."


async def refusal(context: TurnContext, rewriter: Rewriter | None, decision: Decision) -> Refusal:
    """TooLong where waiting would not help, else AllOut with the time at which an account is back."""
    verdicts, demand = list(decision.verdicts), decision.verdicts.demand
    least = (demand.tokens or 0) - demand.guessed
    may_compact = rewriter is not None and rewriter.shortener.is_allowed
    if rewriter and may_compact and not all(verdict.fits for verdict in verdicts):
        conv = rewriter.whole.with_media_tokens(0) if rewriter.whole.media_tokens else rewriter.whole
        least = await in_thread(floor, conv, context.services.tokens)
    awaited = [verdict for verdict in verdicts if verdict.is_out and _could_take(verdict, least)]
    too_small = [v for v in verdicts if v.reason == TOO_LARGE or (v.is_out and not _could_take(v, least))]
    compacted = _AFTER_COMPACTION if rewriter and rewriter.shortener.has_compacted else ""
    if too_small and not awaited:
        most = max((verdict.room.window for verdict in too_small if verdict.room), default=0)
        why = compacted or (" What must stay fits no account." if may_compact else "")
        return TooLong(f"prompt is too long: {max(demand.tokens or 0, most + 1)} tokens > {most} maximum.{why}")

    # An account that is idle, but cannot take this request, must not pass for one that has hit a usage limit.
    unfit = [verdict for verdict in verdicts if _is_passed_over(verdict, demand)]
    others = [verdict for verdict in verdicts if not _is_passed_over(verdict, demand)]
    opening = f"This request does not suit {_reasons(unfit)}. " if unfit else ""
    closing = f" {_reasons(others)}." if others else ""
    message = f"{opening}No account of {context.request.combo} can serve this request now.{closing}{compacted}"
    faults = {_fault(verdict, demand) for verdict in awaited}
    retry_at = min((verdict.retry_at for verdict in awaited if verdict.retry_at), default=None)
    next_try = min((verdict.next_try(demand) for verdict in awaited if verdict.retry_at), default=None)
    return AllOut(message, retry_at, spent=Fault.SPENT in faults and Fault.RATE_LIMIT not in faults, next_try=next_try)


def _could_take(verdict: Verdict, tokens: int) -> bool:
    return verdict.room is None or not verdict.room.certain or tokens <= verdict.room.window


def _is_passed_over(verdict: Verdict, demand: Demand) -> bool:
    tried = demand.tried.get(verdict.id)
    is_mismatch = verdict.block is Block.FAILED and tried is not None and tried.fault in MISMATCHES
    return is_mismatch or verdict.block is Block.INCOMPATIBLE or verdict.reason == TOO_LARGE


def _reasons(verdicts: list[Verdict]) -> str:
    reasons = [f"{verdict.id}: {verdict.reason.rstrip('.')}" for verdict in verdicts[:_MOST_NAMED]]
    return "; ".join(reasons) + (f"; and {len(verdicts) - _MOST_NAMED} more" if verdicts[_MOST_NAMED:] else "")


def _fault(verdict: Verdict, demand: Demand) -> Fault:
    if verdict.block is Block.RESERVED:
        return Fault.SPENT
    return (verdict.health.outage or demand.tried[verdict.id]).fault
