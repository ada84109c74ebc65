"""Chooses the items that stay as items: first those that every rung keeps, and then more of the newest."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from copy import copy
from itertools import pairwise
from typing import Self

from litellm_context_relay.compaction import shrink
from litellm_context_relay.compaction.required import essential, pinned_size, turn_starts
from litellm_context_relay.compaction.shrink import Form
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.instructions import instructions_in
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.tools import tools_loaded_by


class Selection:
    """`kept` has each item that stays, by its index in `conv.items`. All items from `start` on are among them."""

    def __init__(self, conv: Conversation, tokens: TokenCounter) -> None:
        self._conv, self._tokens = conv, tokens
        self.instructions = instructions_in(conv.items)
        self.turns = [conv.lead, *turn_starts(conv)]
        self.kept = {index: Form(pinned_size(conv, index, tokens)) for index in essential(conv)}
        self.start = len(conv.items)

    def copy(self) -> Self:
        other = copy(self)
        other.kept = dict(self.kept)
        return other

    @property
    def size(self) -> int:
        return shrink.total(self.kept)

    def pinned(self) -> list[int]:
        """The items before `start`. System items go first, where they part no call from its results."""
        earlier = (index for index in self.kept if index < self.start)
        return sorted(earlier, key=lambda index: (self._conv.items[index].role != "system", index))

    def keep_newest_turn(self, budget: int, most: int) -> None:
        """Clips it to `budget`. What cannot be clipped may take up to `most`. If it needs more, it is dropped."""
        newest = range(self.turns[-1], len(self._conv.items))
        forms = self._clipped(newest, budget)
        if budget < (cost := self._cost(forms)) <= most:  # thinking or a call left nothing for the results
            forms = self._clipped(newest, min(most, cost + budget // 2))
        if self._take(forms, most):
            self.start = newest.start

    def keep_last_answer(self, budget: int) -> None:
        """Keeps the answer that the user's last message replies to, with any messages between the two."""
        items, typed = self._conv.items, self._conv.last_typed or 0
        start = next((turn for turn in reversed(self.turns) if turn < typed and items[turn].role == "assistant"), typed)
        if not any(item.calls for item in items[start:typed]):
            self._take(self._clipped(range(start, typed), budget), budget)

    def keep_system_items(self, indices: range, budget: int) -> None:
        """The first one and then the newest, once each: clients repeat their reminders."""
        conv, most = self._conv, self.size + budget
        found = [index for index in indices if conv.items[index].role == "system"]
        seen = {conv.digest(index) for index in found if index in self.kept}
        for index in (*found[:1], *reversed(found)):
            if conv.digest(index) not in seen and self._take(self._whole(range(index, index + 1)), most - self.size):
                seen.add(conv.digest(index))

    def keep_needed_turns(self, budget: int) -> None:
        """Keeps, masked, the turns without which a provider would refuse the request, or a tool would be lost."""
        most = self.size + budget
        for turn in self._needed_turns():
            self._take(self._masked(turn), most - self.size)

    def _needed_turns(self) -> Iterator[range]:
        conv, typed = self._conv, self._conv.last_typed
        turns = [range(*bounds) for bounds in pairwise(self.turns)]
        # Anthropic refuses a tool loop whose first answer has lost its thinking.
        if typed is not None and conv.in_tool_loop and conv.items[typed].role != "tool":
            opening = turns[bisect_right(self.turns, typed) :][:1]
            yield from (turn for turn in opening if any(blob.kind == "thinking" for blob in conv.items[turn[0]].blobs))
        in_use = {call.name for item in conv.items for call in item.calls}
        for turn in reversed(turns):
            if loaded := in_use & {name for at in turn for name in tools_loaded_by(conv.items[at].raw)}:
                in_use -= loaded
                yield turn

    def extend_masked(self, start: int, budget: int) -> None:
        """Takes in the turns back to `start`, masked, while `budget` lasts."""
        for turn in self._turns_before(self.start):
            cost = self._cost(forms := self._masked(turn))
            if turn.stop <= start or not self._take(forms, budget):
                break
            self.start, budget = turn.start, budget - cost

    def extend_whole(self, budget: int) -> None:
        """Makes turns whole, the newest first, while `budget` lasts."""
        for turn in self._turns_before(self.turns[-1]):
            cost = self._cost(forms := self._whole(turn))
            if turn.stop < self.start or not self._take(forms, budget):
                break
            self.start, budget = min(turn.start, self.start), budget - cost

    def _turns_before(self, stop: int) -> Iterator[range]:
        bounds = [*self.turns[: bisect_left(self.turns, stop)], stop]
        return (range(start, end) for end, start in pairwise(reversed(bounds)))

    def _take(self, forms: dict[int, Form], budget: int) -> bool:
        if fits := self._cost(forms) <= budget:
            self.kept |= forms
        return fits

    def _cost(self, forms: dict[int, Form]) -> int:
        return shrink.total(forms) - sum(self.kept[at].size for at in forms if at in self.kept)

    def _whole(self, indices: range) -> dict[int, Form]:
        return {at: shrink.whole(self._conv, at, self._tokens) for at in indices}

    def _masked(self, indices: range) -> dict[int, Form]:
        """Items that already stay keep their form. The last typed message may yet lack the results in its item."""
        new = (at for at in indices if at not in self.kept or at == self._conv.last_typed)
        return {at: shrink.masked(self._conv, at, self.instructions, self._tokens) for at in new}

    def _clipped(self, indices: range, budget: int) -> dict[int, Form]:
        paid = sum(self.kept[at].size for at in indices if at in self.kept)
        return shrink.clipped(self._conv, indices, budget + paid, self._tokens)
