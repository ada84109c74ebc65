"""A request as one account gets it, and the steps that need nothing stored: reduce, hand off, clean and adapt."""

import re
from dataclasses import dataclass, replace

from litellm_context_relay.accounts.account import Route
from litellm_context_relay.adapting.mends import adapt
from litellm_context_relay.adapting.reduction import SAMPLING_HINTS, Reduction, media_count, reduce
from litellm_context_relay.compaction.service import Compacted
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.core.text import digest
from litellm_context_relay.handoff.delivery import HandoffText
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.snapshot import History
from litellm_context_relay.replay.bound import BoundState
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.failures import MISMATCHES, Remedies, SentSize
from litellm_context_relay.routing.fit import output_room
from litellm_context_relay.routing.state import Correction, FailoverState
from litellm_context_relay.routing.verdicts import Verdict
from litellm_context_relay.wire import Conversation, add_system_text, assistant_item, lower_output_limit, user_item
from litellm_context_relay.wire.apis import FORMATS

_NO_REDUCTION = Reduction()
_NOT_SUPPORTED = re.compile(r"unsupported|not support|n't support|unknown name|unrecognized|deprecated", re.IGNORECASE)
_PARAMETER = re.compile(r"""['"`](\w{1,40})['"`]""")
_ASK_FOR_THE_REST = (
    "My connection dropped in the middle of your answer. Please send the rest of it. "
    "Begin with exactly these words, with nothing before them, and go straight on from there:\n\n"
)


@dataclass(frozen=True, slots=True)
class Rewritten:
    """The request as one account gets it."""

    conv: Conversation
    size: SentSize
    before_dialect: Conversation
    """`conv` without the changes for the model's dialect. Whatever hashes the history reads this."""
    bound: BoundState
    """The owners of its state, with those that rewriting it has shown."""
    handoff: HandoffText | None = None
    handoff_is_gone: bool = False
    """The one that the session was waiting for has been delivered or has expired."""
    compaction: Compacted | None = None
    reduction: Reduction | None = None
    """Set if it left something out."""
    replayed: bool = False
    bridge: bool = False
    variant: str = ""
    """Names the way in which earlier text was changed, since thinking is signed over that text."""


def as_it_came(history: History, demand: Demand) -> Rewritten:
    """The request as the client sent it."""
    size = SentSize(demand.tokens or 0, history.size.counted)
    return Rewritten(history.conv, size, history.conv, history.bound.copy())


def for_account(context: TurnContext, draft: Rewritten, pick: Verdict, state: FailoverState) -> Rewritten:
    """`draft`, which may have parts from the store, without what the account would refuse."""
    demand, correction, account = state.demand, state.correction(pick.id), pick.candidate.account
    compaction, handoff = draft.compaction, None if correction.without_handoff else draft.handoff
    reduction = demand.reductions.get(pick.id) or Reduction.for_lacks(account.declared_lacks)
    conv = draft.conv if reduction == _NO_REDUCTION else reduce(draft.conv, reduction)
    is_reduced = conv is not draft.conv
    variant = _variant(compaction, handoff, media_count(draft.conv) - media_count(conv) if is_reduced else 0)
    conv = add_system_text(conv, handoff.text) if handoff else conv
    conv = context.services.replay.clean(draft.bound, conv, account, variant, thorough=correction.strip_all_state)
    if state.seam and (words := state.seam.last_words):
        asking = [assistant_item(conv.api, state.seam.old), user_item(conv.api, _ASK_FOR_THE_REST + words)]
        conv = conv.with_items([*conv.raws, *asking])
        if conv.output_limit:  # it holds for the whole answer
            given = context.services.tokens.count(state.seam.old) - context.services.tokens.count(words)
            conv = lower_output_limit(conv, conv.output_limit - given)
    added = demand.handoff_tokens.get(pick.id, 0) + (compaction.added if compaction else 0)
    sure = draft.size.tokens if compaction else demand.sure_tokens(pick.id)
    conv = _with_output_limit(conv, output_room(pick.candidate, sure + added, context.settings), correction)
    bridge = is_bridged(context, pick, state)
    return replace(
        draft,
        conv=conv if correction.without_dialect else adapt(conv, account, bridged=bridge),
        size=SentSize(
            draft.size.tokens + added, draft.size.counted + added, added, bool(compaction), conv.output_limit
        ),
        before_dialect=conv,
        handoff=handoff,
        reduction=reduction if is_reduced else None,
        bridge=bridge,
        variant=variant,
    )


def is_bridged(context: TurnContext, pick: Verdict, state: FailoverState) -> bool:
    limits = pick.candidate.state.limits
    is_chat_only = state.correction(pick.id).bridge or (limits is not None and limits.chat_only)
    return is_chat_only and context.upstream.can_bridge(context.pool.route(pick.id))


def remedies(context: TurnContext, route: Route, sent: Rewritten | None, failure: Failure) -> Remedies:
    """The other forms of a failed request that would really differ from it."""
    if sent is None:
        return Remedies()
    lacking = _refused_parameters(sent, failure)
    return Remedies(
        strip_state=failure.fault is Fault.FOREIGN_STATE and _has_more_state(context, route, sent),
        bridge=not sent.bridge and context.upstream.can_bridge(route),
        drop_dialect=sent.conv is not sent.before_dialect,
        drop_additions=sent.size.added > 0,
        reduction=_tighter_reduction(route, sent, failure, lacking),
        lacking=lacking,
    )


def _has_more_state(context: TurnContext, route: Route, sent: Rewritten) -> bool:
    """Whether the request still holds something that the account could be refusing as another's."""
    bound, conv = sent.bound, sent.before_dialect
    changes = context.services.replay.clean(bound.copy(), conv, route.account, sent.variant, thorough=True) is not conv
    return changes or (bound.chained and not sent.replayed and not bound.pinned)


def _with_output_limit(conv: Conversation, room: int | None, correction: Correction) -> Conversation:
    """Lowers the output limit. A request without one gets one only once LiteLLM's default has been refused."""
    if correction.output_limit and not conv.output_limit:
        conv = conv.with_fields(**{FORMATS[conv.api].output_fields[-1]: correction.output_limit})
    most = min(filter(None, (room, correction.output_limit)), default=None)
    return lower_output_limit(conv, most) if most else conv


def _variant(compaction: Compacted | None, handoff: HandoffText | None, media_left_out: int) -> str:
    if not (compaction or handoff or media_left_out):
        return ""
    # Stored thinking is matched by this very text, so its form must not change between releases.
    return digest(f"{compaction and compaction.variant}|{handoff and handoff.text}{media_left_out or ''}")


def _refused_parameters(sent: Rewritten, failure: Failure) -> tuple[str, ...]:
    """The request's own fields that an error names as not supported."""
    if failure.fault not in (Fault.UNSUPPORTED, Fault.UNEXPLAINED) or not _NOT_SUPPORTED.search(failure.message):
        return ()
    named = dict.fromkeys(_PARAMETER.findall(failure.message))
    return tuple(name for name in named if name in sent.conv.body and name not in ("model", "messages", "input"))


def _tighter_reduction(route: Route, sent: Rewritten, failure: Failure, lacking: tuple[str, ...]) -> Reduction | None:
    """What the refusal asks to leave out or, if it does not say, what the model is thought to lack."""
    before = sent.reduction or _NO_REDUCTION
    if lacking and SAMPLING_HINTS.issuperset(lacking):
        tighter = replace(before, hints=(*before.hints, *lacking))
    elif failure.fault in (Fault.UNSUPPORTED, Fault.UNEXPLAINED):
        tighter = replace(Reduction.for_lacks(route.account.lacks), hints=before.hints)
    elif failure.fault in MISMATCHES:
        tighter = before.after(failure, sent.before_dialect)
    else:
        return None
    return tighter if reduce(sent.before_dialect, tighter) is not sent.before_dialect else None
