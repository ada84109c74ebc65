"""What a session remembers of a turn that an account has answered."""

from litellm_context_relay.core.records import Fault, Json
from litellm_context_relay.handoff.delivery import after_carrying
from litellm_context_relay.relay.outcome import Hit, Outcome
from litellm_context_relay.relay.rewritten import Rewritten
from litellm_context_relay.relay.snapshot import History, Snapshot
from litellm_context_relay.relay.way_back import next_way_back
from litellm_context_relay.routing.verdicts import Block
from litellm_context_relay.sessions.thread import Thread
from litellm_context_relay.sessions.usage import Usage, judge_usage, was_truncated

_TICK = 0.001
"""The least step of a thread's `since`. Redis keeps the version of a thread whose `since` is later."""

_MOST_OUTGROWN = 20


def next_thread(snapshot: Snapshot, history: History, outcome: Outcome, hit: Hit, now: float) -> Thread:
    session, attempt, reply = history.session, hit.attempt, outcome.reply
    changes = session.after_turn(history.conv, reply, now) | _place(session.thread, hit)
    hits = [(each.attempt.account, each.served.failure is not None) for each in (*outcome.earlier, hit)]
    changes["way_back"] = next_way_back(session.thread, hits, attempt.decision)
    changes["told"] = outcome.told or session.thread.told
    changes["is_cached"] = session.thread.is_cached or reply.cached_tokens > 0
    first = attempt.decision.verdicts.first(_MOST_OUTGROWN)
    changes["too_large_for"] = tuple(verdict.id for verdict in first if verdict.block is Block.SIZE)
    if sent := attempt.sent:
        changes |= _size(history, hit, sent)
        if sent.handoff and reply.finished and not attempt.state.demand.is_detour:
            changes |= after_carrying(
                session.thread, history.conv, reply, sent.handoff, now + snapshot.settings.handoff_ttl
            )
        if sent.handoff_is_gone:
            changes["due"] = None
    if outcome.recalled is not None:
        changes["recalled"] = outcome.recalled
    return session.thread.model_copy(update=changes)


def cut_at(history: History, hit: Hit) -> int | None:
    """The tokens to which the server has cut this prompt in silence, if it has."""
    sent, reply, most = hit.attempt.sent, hit.served.reply, _most_reported(history.session.thread, hit)
    return most if sent and reply.finished and was_truncated(sent.conv, sent.size.counted, reply, most) else None


def _most_reported(thread: Thread, hit: Hit) -> int:
    reply = hit.served.reply
    before = thread.most_reported if thread.account == hit.attempt.account else 0
    return max(before, 0 if reply.usage_is_summed else reply.input_tokens or 0)


def _place(thread: Thread, hit: Hit) -> Json:
    """Where the session now is, and what it has learned of the accounts."""
    attempt, failure, demand = hit.attempt, hit.served.failure, hit.attempt.state.demand
    avoid = attempt.account if failure and failure.fault is not Fault.REQUEST else None
    changes: Json = {"avoid": avoid, "reductions": thread.reductions | dict(demand.reductions)}
    changes["broke_twice"] = avoid is not None and avoid == demand.avoid
    if thread.ceilings != demand.ceilings:
        changes |= {"ceilings": dict(demand.ceilings), "ceilings_at": attempt.started}
    if attempt.account != thread.account and not demand.is_detour:
        # Never earlier than the last move, whatever this worker's clock says.
        changes |= {"account": attempt.account, "since": max(attempt.started, thread.since + _TICK), "kept": None}
    elif avoid:
        changes["since"] = thread.since + _TICK  # so that a slow turn, which began before the break, does not erase it
    return changes


def _size(history: History, hit: Hit, sent: Rewritten) -> Json:
    """Takes the usage that the provider reported as the next turn's estimate, where it describes the history."""
    attempt, reply = hit.attempt, hit.served.reply
    is_sound, reported = judge_usage(sent.conv, sent.size.counted, reply) is Usage.SOUND, reply.input_tokens or 0
    changes: Json = {"anchor": history.size.anchor}
    if not attempt.state.demand.is_detour:
        changes["compacted_on"] = attempt.account if sent.compaction else None
        changes["most_reported"] = _most_reported(history.session.thread, hit)
    if sent.compaction:
        changes["compaction"] = sent.compaction.pointer
        changes["scale"] = (reported if is_sound else sent.size.tokens) / max(sent.size.counted, 1)
    elif is_sound and not (sent.reduction or history.conv.previous_id or attempt.state.seam):
        changes["anchor"] = history.size.reported(reported - sent.size.added)
    if not is_sound and (cut := cut_at(history, hit)):
        changes |= {"ceilings": {**attempt.state.demand.ceilings, attempt.account: cut}, "ceilings_at": attempt.started}
    return changes
