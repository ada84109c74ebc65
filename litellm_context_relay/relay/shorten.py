"""Fits one request's history into an account's window: its compaction, with what recall adds to that."""

from functools import partial

from litellm_context_relay.compaction.service import Compacted, FitRequest
from litellm_context_relay.core.errors import CannotFit, SummaryFailed
from litellm_context_relay.recall.service import Recall
from litellm_context_relay.recall.tool import may_offer
from litellm_context_relay.relay.context import TurnContext
from litellm_context_relay.relay.snapshot import History
from litellm_context_relay.relay.summary_models import RequestSummariser
from litellm_context_relay.routing.facts import Demand
from litellm_context_relay.routing.fit import Room
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.wire import Conversation


class Shortener:
    """Compacts one request for each account and round that needs it."""

    def __init__(self, context: TurnContext, history: History) -> None:
        self._context, self._session = context, history.session
        thread = history.session.thread
        self.compacted_on, self._pointer = thread.compacted_on, thread.compaction
        self.recall: Recall | None = None
        """Made with the first compaction, unless recall is off."""
        self.has_compacted = False
        self._summaries: list[Summary | SummaryFailed] = []

    @property
    def is_allowed(self) -> bool:
        return self._context.settings.compaction and not self._context.request.verbatim

    def keep(self, account: str, compaction: Compacted | None) -> None:
        """A compaction that an account has answered is sent to it again, even once the whole history would fit."""
        self.compacted_on = account if compaction else None
        self._pointer = compaction.pointer if compaction else self._pointer

    async def shorten(
        self,
        conv: Conversation,
        account: str,
        room: Room,
        demand: Demand,
        *,
        scale: float,
        reserved: int,
        ahead: bool,
        additions: bool = True,
    ) -> Compacted:
        """`conv` in the account's room, less `reserved` tokens. Raises CannotFit.

        `scale` is the account's tokens for each of ours. `ahead` says that no reply waits for the result.
        Without `additions`, it is the same compaction with no passages, recall tool or hidden rounds.
        """
        context = self._context
        if not self.is_allowed:
            raise CannotFit(demand.tokens or 0)
        window, limit = int((room.window - room.answer) / scale), int(room.limit / scale) - reserved
        recall = self._recall_for(conv, demand)
        summariser = RequestSummariser(context, demand, background=ahead, made=self._summaries)
        request = FitRequest(
            self._session.scope,
            conv,
            window,
            limit,
            summariser,
            self._pointer,
            context.history_ttl,
            stay=account == self.compacted_on,
            whole_window=demand.whole_window,
            ahead=ahead,
            continues=partial(self._session.continues, conv=conv),
        )
        fit = context.services.compactions.fit
        compaction = await (recall.compact(fit, request) if recall else fit(request))
        self.has_compacted |= bool(compaction.variant)
        if recall is None or ahead or not compaction.variant:
            return compaction
        if not additions:
            return recall.leave_out(compaction)
        route = context.pool.route(account)
        is_claude = "claude" in route.account.model.lower()
        signs_thinking = is_claude and (conv.signed_thinking or "reasoning" in conv.needs)
        has_marks = is_claude and conv.with_fields(prompt_cache_key=None).marks_cache
        is_marked = is_claude and context.upstream.marks_last_message(route, has_marks=has_marks)
        return await recall.extend(compaction, limit, signs_thinking=signs_thinking, gets_cache_mark=is_marked)

    def _recall_for(self, conv: Conversation, demand: Demand) -> Recall | None:
        context = self._context
        # Text that a guardrail has yet to mask must not come back unmasked as a tool result.
        if self.recall is None and context.settings.recall and not (demand.whole_window or context.request.unguarded):
            has_tool = may_offer(conv, chain_is_stored=context.history_ttl > 0 and not context.budget.degraded)
            self.recall = Recall(conv, self._session.thread.recalled, context.services.tokens, has_tool=has_tool)
        return self.recall
