"""What every rung keeps, and how much room that leaves for the rest."""

from bisect import bisect_right

from litellm_context_relay.compaction.recipe import Rewrite
from litellm_context_relay.compaction.shrink import clip_turn, mask, size_of
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.instructions import instructions_in
from litellm_context_relay.wire import Conversation, is_typed, typed_text
from litellm_context_relay.wire.conversation import ITEM_TOKENS
from litellm_context_relay.wire.responses import SETTINGS_ITEM
from litellm_context_relay.wire.tools import with_short_descriptions
from litellm_context_relay.wire.values import mapping

FILL = 0.745
"""The share of the window that a result takes. The rest is room to grow, since each rewrite costs a cold cache."""
SEAM_TOKENS = 24
"""A bound on what joining the notes to the history adds."""

_LEAD_SHARE = 0.4  # of the window; where system text and tools take more, tool descriptions are cut
_DESCRIPTION_LENGTHS = (1600, 400, 160)  # characters
_RULES_TAG_TOKENS = 120  # the notes' wrapper, and the tag round the rules


def floor(conv: Conversation, tokens: TokenCounter) -> int:
    """The size of what must stay: system text, tools with the shortest descriptions, and the `essential` items."""
    return required_size(with_short_descriptions(conv, _DESCRIPTION_LENGTHS[-1]), tokens)


def required_size(conv: Conversation, tokens: TokenCounter) -> int:
    """Like `floor`, but with the tools as they are."""
    return _lead_size(conv, tokens) + sum(_pinned_size(conv, index, tokens) for index in essential(conv))


def description_length(conv: Conversation, tokens: TokenCounter, window: int, limit: int) -> int:
    """The length to which tool descriptions have to be cut, or 0 if they need not be."""
    best, least = 0, _lead_size(conv, tokens)
    pinned = required_size(conv, tokens) - least
    for characters in _DESCRIPTION_LENGTHS:
        if least <= min(window * _LEAD_SHARE, limit - pinned):
            break
        if (size := _lead_size(with_short_descriptions(conv, characters), tokens)) < least:
            best, least = characters, size
    return best


def _lead_size(conv: Conversation, tokens: TokenCounter) -> int:
    return sum(map(tokens.count, conv.fixed)) + conv.size(tokens, 0, conv.lead)


def essential(conv: Conversation) -> list[int]:
    """The indices of the last typed message, of settings in force, and of items that are the only copy of a history."""
    updates = (at for at in range(conv.lead, len(conv.items)) if conv.items[at].raw.get("type") == SETTINGS_ITEM)
    settings = {name: at for at in updates for name in _settings_in(conv.items[at].raw)}.values()
    return [
        index
        for index, item in enumerate(conv.items)
        if index == conv.last_typed or index in settings or any(blob.kind == "compaction" for blob in item.blobs)
    ]


def _settings_in(update: Json) -> list[tuple[str, str]]:
    return [(name, inner) for name, value in update.items() for inner in mapping(value) or [""]]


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

    def __init__(self, conv: Conversation, tokens: TokenCounter, window: int, limit: int, *, grows: bool) -> None:
        """`grows` says that later turns will build on the result, and need room."""
        self._conv, self._tokens = conv, tokens
        self._masks: dict[int, tuple[Rewrite | None, int]] = {}
        self.instructions = instructions_in(conv.items)
        self.turns = [conv.lead, *turn_starts(conv)]
        self.newest = self.turns[-1]
        """Where the newest turn starts. It is the end of the history if that turn cannot be made to fit."""
        self.pins = {index: _pinned_size(conv, index, tokens) for index in essential(conv)}
        """Items that stay wherever the cut falls, with the room set aside for each."""
        self.rewrites: list[Rewrite] = []
        self.rules, self.rules_size = "", 0
        """What the client put before the user's first words, and the room set aside for it."""
        least = required_size(conv, tokens) + SEAM_TOKENS
        inside = sum(size for index, size in self.pins.items() if index >= self.newest)
        newest = conv.size(tokens, self.newest) - inside
        least += self._keep_setup(limit - least - min(newest, window // 40))
        # Where what must stay leaves too little of the usual share, room to grow gives way.
        needed = least + min(newest, window // 5) + window // 10
        usual = min(int(window * FILL), limit - window // 20) if grows else limit
        self.target = min(limit, max(usual, least, min(needed, least + (limit - least) * 3 // 4)))
        self.free = self.target - least
        self._keep_newest(self._share_of_newest(window), inside, limit - least)
        self._pin_system_items(self.free // 2)
        self._pin_opening_of_loop(self.free // 3)

    def _keep_setup(self, budget: int) -> int:
        """Keeps what Claude Code sends with the first message: the project's rules, and a system item after them.

        Rules are clipped only where the request would otherwise be refused. Returns the tokens taken.
        """
        conv, tokens, taken = self._conv, self._tokens, 0
        if conv.lead < self.newest and conv.lead not in self.pins and (first := conv.items[conv.lead]).role == "user":
            rules = first.text.strip().removesuffix(typed_text(first)).strip()
            fits = tokens.count(rules) + _RULES_TAG_TOKENS <= budget
            self.rules = rules if fits else tokens.clip(rules, budget // 2 - _RULES_TAG_TOKENS)
            self.rules_size = tokens.count(self.rules)
            taken = self.rules_size + _RULES_TAG_TOKENS * bool(self.rules)
        second = conv.lead + 1
        is_system = second < self.newest and conv.items[second].role == "system"
        if is_system and (size := conv.size(tokens, second, second + 1)) <= budget - taken:
            self.pins[second] = size
            taken += size
        return taken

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
        conv = self._conv
        found = [index for index in range(conv.lead, self.newest) if conv.items[index].role == "system"]
        seen = {conv.digest(index) for index in found if index in self.pins}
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
        if index not in self._masks:
            conv, tokens = self._conv, self._tokens
            size, rewrite = conv.size(tokens, index, index + 1), mask(conv, index, self.instructions, tokens)
            smaller = size_of(conv.api, [rewrite.raw(conv)], tokens) if rewrite else size
            self._masks[index] = (rewrite, smaller) if smaller < size else (None, size)
        return self._masks[index]
