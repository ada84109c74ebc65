"""The tokens that a turn's calls read and wrote, and their cost. One rule holds for every round, whole or broken."""

from dataclasses import replace

from litellm_context_relay.config.values import NANO
from litellm_context_relay.core.records import Fault
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.events.event import CallUsage
from litellm_context_relay.relay.outcome import Attempt, Outcome
from litellm_context_relay.relay.ports import Served
from litellm_context_relay.relay.snapshot import Snapshot
from litellm_context_relay.wire import Reply, reply_reader
from litellm_context_relay.wire.reader import peek


def usage_of(attempt: Attempt, served: Served | None = None) -> CallUsage:
    """What the provider reported for a call that it accepted. Our own count stands in for what it did not."""
    reply, sent = served.reply if served else Reply(), attempt.sent
    reported = reply if reply.input_tokens or not served else _kept_by_litellm(served.response)
    read = reported.input_tokens or (sent.size.tokens if sent else 0)
    written = max(reported.output_tokens or 0, reply.output_tokens or 0)
    if written <= 1 or not reply.finished:  # a Messages stream opens with a count of one
        written = max(written, load_tokens().count("".join(reply.text + reply.other_text)))
    cached, stored = reported.cached_tokens, reported.cache_write_tokens
    cost = attempt.route.account.prices.cost(read, written, cached, stored, sent and sent.conv.body.get("service_tier"))
    return CallUsage(attempt.account, read, written, round(cost * NANO), cached)


def calls_of(snapshot: Snapshot, outcome: Outcome) -> tuple[CallUsage, ...]:
    """The calls that a model has read: those that broke or timed out before any content, and each round."""
    broken = (miss for miss in outcome.misses if miss.error.failure.fault in (Fault.SERVER, Fault.REQUEST))
    calls = [usage_of(miss.attempt) for miss in broken if miss.error.accepted]
    thread = snapshot.history.session.thread if snapshot.history else None
    warm_account, warm_compaction = snapshot.demand.home, thread and thread.compacted_on and thread.compaction
    for hit in (*outcome.earlier, outcome.hit):
        if hit is None or hit.served.cached:
            continue
        call, compaction = (
            usage_of(hit.attempt, hit.served),
            hit.attempt.compaction.pointer if hit.attempt.compaction else None,
        )
        is_cold = warm_account not in (None, call.account) or compaction not in (None, warm_compaction)
        if is_cold and not snapshot.is_routed_by_litellm:
            call = replace(call, cold_tokens=max(call.input_tokens - call.cached_tokens, 0))
        calls.append(call)
        warm_account, warm_compaction = call.account, compaction
    return tuple(calls)


def _kept_by_litellm(response: object) -> Reply:
    """Usage that no reader has seen: that of embeddings, or of a chat stream whose client did not ask for it."""
    reader = reply_reader("chat")
    for part in getattr(response, "chunks", None) or [response]:
        if usage := peek(part, "usage"):
            reader.feed({"usage": usage})
    return reader.reply
