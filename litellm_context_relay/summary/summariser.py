"""Turns a history into one summary: a single call for a handoff, map and reduce for a compaction."""

import asyncio
from collections.abc import Sequence

from litellm_context_relay.core.errors import SummaryFailed
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.arguments import touched_files
from litellm_context_relay.summary.job import SummaryJob, SummaryLimits
from litellm_context_relay.summary.model import SummaryModel
from litellm_context_relay.summary.prompts import notes_entry
from litellm_context_relay.summary.record import Summary
from litellm_context_relay.summary.transcript import entries_of, entries_within, pack
from litellm_context_relay.wire import Conversation, Item

# The account that pays for a handoff is nearly spent, so it reads far less than one turn does.
_HANDOFF_SHARE = 0.25
_HANDOFF_LEAST, _HANDOFF_MOST = 3000, 12_000
_HANDOFF_FILES = 20
_ROUNDS = 2
"""Tool traffic is clipped harder where a compaction would take more rounds of calls than this."""


class DeadlinePassed(SummaryFailed):
    """A summary was not finished in time, perhaps because its calls waited behind others."""


class Summariser:
    """Asks `models` in order of preference. Both methods raise SummaryFailed."""

    def __init__(
        self, models: Sequence[SummaryModel], tokens: TokenCounter, *, limits: SummaryLimits | None = None
    ) -> None:
        self._models, self._tokens = models, tokens
        self.limits = limits or SummaryLimits()

    async def handoff(self, conv: Conversation) -> tuple[Summary, str]:
        """A summary from one call on a budget, and the name of the model that wrote it."""
        items = conv.items[conv.lead :]
        size = await in_thread(conv.size, self._tokens, conv.lead)
        budget = min(max(int(size * _HANDOFF_SHARE), _HANDOFF_LEAST), _HANDOFF_MOST)
        job, summary = SummaryJob(self._models, self.limits), None
        while summary is None:
            state = job.current()
            room = min(state.room, budget)
            entries = await in_thread(entries_within, items, self._tokens, room)
            summary = await job.ask(state, entries, room)
        files = (await in_thread(touched_files, items))[:_HANDOFF_FILES]
        fields = summary.model_dump() | {"activeEntities": [*files, *summary.active_entities]}
        return Summary.model_validate(fields), state.model.name

    async def condense(self, items: Sequence[Item], earlier: Summary | None = None) -> Summary:
        """A summary for which a model has read every word said in `items`, and the summary of what came before."""
        job = SummaryJob(self._models, self.limits)
        try:
            async with asyncio.timeout(self.limits.deadline):
                entries = await in_thread(entries_of, items, _ROUNDS * self.limits.parallel_calls * job.current().room)
                return await self._reduce(job, [notes_entry(earlier), *entries] if earlier else entries)
        except TimeoutError:
            raise DeadlinePassed(f"no summary within {self.limits.deadline:g} s") from None

    async def _reduce(self, job: SummaryJob, entries: Sequence[str], *, merging: bool = False) -> Summary:
        while True:
            state = job.current()
            room = state.room
            chunks = await in_thread(self._chunks, entries, room, merging)
            if len(chunks) >= max(2, job.calls_left):
                state.failure = SummaryFailed(f"the summary needs more than {self.limits.calls} calls")
            elif len(chunks) > 1 and not state.model.affords(len(chunks) + 1, (len(chunks) - 1) * room):
                state.failure = SummaryFailed("the summary needs more than half of the quota that is left")
            elif len(chunks) > 1:
                partial = await self._map(job, chunks, merging)
                entries, merging = [notes_entry(summary) for summary in partial], True
            elif summary := await job.ask(state, chunks[0], room):
                return summary

    def _chunks(self, entries: Sequence[str], room: int, merging: bool) -> list[list[str]]:
        if merging:  # two to a chunk at least, or merging would never end
            entries = [self._tokens.clip(text, room // 2 - 1) for text in entries]
        return pack(entries, self._tokens, room)

    async def _map(self, job: SummaryJob, chunks: list[list[str]], merging: bool) -> list[Summary]:
        tasks = [asyncio.create_task(self._reduce(job, chunk, merging=merging)) for chunk in chunks]
        try:
            return await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
