"""The line that tells a user of another model or a shortened history."""

from dataclasses import dataclass

from litellm_context_relay.core.durations import describe
from litellm_context_relay.relay.outcome import Attempt
from litellm_context_relay.relay.snapshot import History, Snapshot
from litellm_context_relay.routing.verdicts import Tier
from litellm_context_relay.sessions.thread import Told
from litellm_context_relay.wire.joining.notices import NOTICE_MARK
from litellm_context_relay.wire.parameters import asks_for_free_text, forces_tool


@dataclass(frozen=True, slots=True)
class Notice:
    """What a reply opens with, which may be nothing, and what its user then believes."""

    text: str
    told: Told


def notice_for(snapshot: Snapshot, history: History, attempt: Attempt, now: float) -> Notice:
    """A notice that this reply cannot carry stays due for the next."""
    conv, session, verdicts = history.conv, history.session, attempt.decision.verdicts
    first, serving = next(iter(verdicts)), verdicts.of(attempt.account)
    is_passed_over = first.id != serving.id and (first.block is not None or first.tier is not Tier.GOOD)
    usual = verdicts.get(session.thread.account) or (first if is_passed_over else serving)
    before = session.thread.told or Told(model=usual.candidate.account.model_name)
    told = Told(model=attempt.route.account.model_name, shortened=bool(attempt.compaction))
    if told.model == before.model and told.shortened <= before.shortened:
        return Notice("", told)
    is_for_a_person = not (session.is_side_call(conv) or snapshot.demand.whole_window or snapshot.request.verbatim)
    if not (is_for_a_person and asks_for_free_text(conv.body)) or forces_tool(conv.body):
        return Notice("", before)
    window = f", with a window of {serving.room.window:,} tokens" if serving.room else ""
    sentences = [f"{NOTICE_MARK} This reply is from {told.model}{window}."]
    if told.shortened:
        sentences.append("The earlier conversation was shortened to fit.")
    if is_passed_over and (back_at := first.retry_at or first.health.last_resort_until or first.health.resets_at):
        sentences.append(f"The preferred account is back in {describe(back_at - now)}.")
    return Notice(" ".join(" ".join(sentences).split()) + "\n\n", told)
