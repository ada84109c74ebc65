"""What every rung keeps, and how much room that leaves for the rest."""

from bisect import bisect_right

from litellm_context_relay.compaction.recipe import Rewrite
from litellm_context_relay.compaction.shrink import clip_turn, mask, size_of
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.wire import Conversation, is_typed
from litellm_context_relay.wire.conversation import ITEM_TOKENS

FILL = 0.715
"""The share of the window that a result takes. The rest is room to grow, since each rewrite costs a cold cache."""
SEAM_TOKENS = 24
"""A bound on what joining the notes to the history adds."""


def floor(conv: Conversation, tokens: TokenCounter) -> int:
    """The size of what must stay: system text, tools, the last typed message and encrypted compaction items."""
    size = sum(map(tokens.count, conv.fixed)) + conv.size(tokens, 0, conv.lead)
    return size + sum(_pinned_size(conv, index, tokens) for index in essential(conv))


def essential(conv: Conversation) -> list[int]:
    """The indices of the last typed message, and of encrypted compaction items: the only copy of what came before."""
    return [
        index
        for index, item in enumerate(conv.items)
        if index == conv.last_typed or (item.blobs and any(blob.kind == "compaction" for blob in item.blobs))
    ]


def _pinned_size(conv: Conversation, index: int, tokens: TokenCounter) -> int:
    item = conv.items[index]
    return tokens.count(item.text) + ITEM_TOKENS if item.role == "tool" else conv.size(tokens, index, index + 1)


def turn_starts(conv: Conversation) -> list[int]:
    """The cuts at which the user or the model speaks. A client's notices stay with the turn before them."""
    return [cut for cut in conv.cuts() if conv.items[cut].role == "assistant" or is_typed(conv.items[cut])]


class RequiredParts:
    """The items that every rung keeps, the size to aim for (`target`), and the tokens left for the rest (`free`).

    Indices are those of `conv.items`.
    """

    def __init__(self, conv: Conversation, tokens: TokenCounter, window: int, limit: int) -> None:
        self._conv, self._tokens = conv, tokens
        self.turns = [conv.lead, *turn_starts(conv)]
        self.newest = self.turns[-1]
        """Where the newest turn starts. It is the end of the history if that turn cannot be made to fit."""
        self.pins = {index: _pinned_size(conv, index, tokens) for index in essential(conv)}
        """Items that stay wherever the cut falls, with the room set aside for each."""
        self.rewrites: list[Rewrite] = []
        least = floor(conv, tokens) + SEAM_TOKENS
        inside = sum(size for index, size in self.pins.items() if index >= self.newest)
        newest = conv.size(tokens, self.newest) - inside
        # Where what must stay leaves too little of the usual share, room to grow gives way.
        needed = least + min(newest, window // 5) + window // 10
        usual = min(int(window * FILL), limit - window // 20)
        self.target = min(limit, max(usual, least, min(needed, least + (limit - least) * 3 // 4)))
        self.free = self.target - least
        self._keep_newest(self._share_of_newest(window), inside, limit - least)
        self._pin_system_items(self.free // 2)
        self._pin_opening_of_loop(self.free // 3)

    def _share_of_newest(self, window: int) -> int:
        """Past a fifth of the window, the newest turn yields to the user's earlier words and the notes."""
        conv, tokens = self._conv, self._tokens
        typed = sum(tokens.count(item.text) for item in conv.items[conv.lead : self.newest] if is_typed(item))
        older = min(conv.size(tokens, conv.lead, self.newest), max(self.free * 2 // 5, typed * 5 // 4 + window // 6))
        return max(self.free - older, min(window // 5, self.free * 4 // 5))

    def _keep_newest(self, budget: int, pinned: int, most: int) -> None:
        rewrites, size = clip_turn(self._conv, self.newest, budget + pinned, self._tokens)
        if budget < size - pinned <= most:  # thinking or the like took the whole budget, and left none for results
            rewrites, size = clip_turn(self._conv, self.newest, min(most + pinned, size + budget // 2), self._tokens)
        if (size := size - pinned) > most:
            self.newest = len(self._conv.items)
            self.turns.append(self.newest)
            return
        self.rewrites += rewrites
        self.target += max(0, size - self.free)
        self.free = max(0, self.free - size)

    def _pin_system_items(self, budget: int) -> None:
        """The first one and then the newest, once each: clients repeat their reminders."""
        conv, seen = self._conv, set[str]()
        found = [index for index in range(conv.lead, self.newest) if conv.items[index].role == "system"]
        for index in (*found[:1], *reversed(found)):
            if conv.digest(index) not in seen and (size := conv.size(self._tokens, index, index + 1)) <= budget:
                seen.add(conv.digest(index))
                self.pins[index] = size
                budget, self.free = budget - size, self.free - size

    def _pin_opening_of_loop(self, budget: int) -> None:
        """Anthropic refuses a tool loop whose first answer has lost its thinking, so that exchange stays, masked."""
        conv = self._conv
        if conv.last_typed is None or not conv.in_tool_loop or conv.items[conv.last_typed].role == "tool":
            return
        turn = bisect_right(self.turns, conv.last_typed)
        if turn + 1 >= len(self.turns):
            return
        opening = [at for at in range(*self.turns[turn : turn + 2]) if conv.items[at].role != "system"]
        if not any(blob.kind == "thinking" for blob in conv.items[opening[0]].blobs):
            return
        sizes = {at: self.masked(at)[1] for at in opening}
        if sum(sizes.values()) <= budget:
            self.pins |= sizes
            self.free -= sum(sizes.values())

    def masked(self, index: int) -> tuple[Rewrite | None, int]:
        """An item's mask, if it has anything to hide, and its size with that."""
        size = self._conv.size(self._tokens, index, index + 1)
        rewrite = mask(self._conv, index)
        if rewrite is None or (smaller := size_of(self._conv.api, [rewrite.raw(self._conv)], self._tokens)) >= size:
            return None, size
        return rewrite, smaller
