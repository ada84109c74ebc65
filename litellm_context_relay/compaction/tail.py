"""The items that stay as items: the newest ones whole, and before them masked ones."""

from bisect import bisect_left
from collections.abc import Iterator

from litellm_context_relay.compaction.recipe import Rewrite
from litellm_context_relay.compaction.required import RequiredParts
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.wire import Conversation, Item


class Tail:
    """The end of the history, grown backwards from the newest turn. `size` leaves out the required parts."""

    def __init__(self, conv: Conversation, tokens: TokenCounter, required: RequiredParts) -> None:
        self._conv, self._tokens, self._required = conv, tokens, required
        self.start = self._whole_from = required.newest
        self.size = 0
        self._masks: dict[int, Rewrite] = {}
        self._paid = {conv.lead: required.rules_size} | required.pins  # the notes need not repeat rules that it shows

    def keep_masked(self, start: int, budget: int) -> bool:
        """Takes in every item from `start`, masked. False if they need more than `budget`."""
        for index in reversed(range(start, self.start)):
            rewrite, size = self._required.masked(index)
            self._pay(index, size)
            if rewrite:
                self._masks[index] = rewrite
            if self.size > budget:
                return False
        self.start = min(start, self.start)
        return True

    def restore(self, budget: int) -> int:
        """Makes turns whole, the newest first, while `budget` lasts. Returns what that took."""
        before, turns = self.size, self._required.turns
        for turn in reversed(turns[: bisect_left(turns, self._whole_from)]):
            sizes = {at: self._conv.size(self._tokens, at, at + 1) for at in range(turn, self._whole_from)}
            if self.size - before + sum(size - self._paid.get(at, 0) for at, size in sizes.items()) > budget:
                break
            for at, size in sizes.items():
                self._pay(at, size)
                self._masks.pop(at, None)
            self._whole_from, self.start = turn, min(turn, self.start)
        return self.size - before

    def extend_masked(self, budget: int) -> int:
        """Takes in earlier turns, masked, while `budget` lasts. Returns what that took."""
        before, turns = self.size, self._required.turns
        for turn in reversed(turns[: bisect_left(turns, self.start)]):
            cost = sum(self._required.masked(at)[1] - self._paid.get(at, 0) for at in range(turn, self.start))
            if self.size - before + cost > budget:
                break
            self.keep_masked(turn, before + budget)
        return self.size - before

    def _pay(self, index: int, size: int) -> None:
        self.size += size - self._paid.get(index, 0)
        self._paid[index] = size

    def _pinned(self) -> list[int]:
        """System items go first, so that they follow a user message and part no call from its results."""
        earlier = (index for index in self._required.pins if index < self.start)
        return sorted(earlier, key=lambda index: (self._conv.items[index].role != "system", index))

    def pinned(self) -> tuple[int, ...]:
        return tuple(index - self._conv.lead for index in self._pinned())

    def rewrites(self) -> tuple[Rewrite, ...]:
        pinned = (self._required.masked(index)[0] for index in self._pinned())
        return (*filter(None, pinned), *self._masks.values(), *self._required.rewrites)

    def items_before(self, stop: int) -> list[Item]:
        return [self._conv.items[index] for index in (*self._pinned(), *range(self.start, stop))]

    def texts(self) -> Iterator[str]:
        """What is in view: the words of masked items, whole turns, and the newest turn as it is clipped."""
        conv, newest = self._conv, self._required.newest
        yield from (item.text for item in conv.items[self.start : self._whole_from])
        yield from conv.texts(self._whole_from, newest)
        clipped = {conv.lead + rewrite.at: rewrite.raw(conv) for rewrite in self._required.rewrites}
        yield from conv.with_items(
            [clipped.get(at, conv.items[at].raw) for at in range(newest, len(conv.items))]
        ).texts()
