"""A history as plain-text entries, whole or within a budget, and those entries packed into chunks."""

from collections.abc import Iterator, Sequence

from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.failures import failure_lines
from litellm_context_relay.summary.instructions import Instructions, instructions_in
from litellm_context_relay.summary.prompts import entry
from litellm_context_relay.wire import Item, ToolResult, is_typed, typed_text
from litellm_context_relay.wire.content import MEDIA_MARK

TOOL_CHARACTERS = 2000
OLD_TOOL_CHARACTERS = 300
_RECENT_ITEMS = 12
_GAP = "[turns left out]"


def shorten(text: str, characters: int) -> str:
    """Cuts the middle out. Unlike `TokenCounter.clip`, this costs nothing on a long text."""
    if len(text) <= characters + 40:
        return text
    half = characters // 2
    return f"{text[:half]} [… {len(text) - 2 * half} characters cut …] {text[len(text) - half :]}"


def user_words(items: Sequence[Item], instructions: Instructions, index: int) -> list[str]:
    """What the user said in one item: through a tool, and by typing, with a mark for what they attached."""
    through_tools = (instructions.get((index, number)) for number in range(len(items[index].results)))
    item = items[index]
    mark = MEDIA_MARK if item.role == "user" and (item.attachments or item.extra) else ""
    typed = f"{typed_text(item)} {mark}".strip() if is_typed(items, index) else ""
    return [words for words in (*through_tools, typed) if words]


def _output(result: ToolResult, characters: int) -> str:
    """A result's two ends, and up to half as much again of the failures that its middle reports."""
    ends = shorten(result.text, characters)
    failures = "".join(f"\n{line}" for line in failure_lines(result.text) if line not in ends)
    return ("failed: " if result.failed else "") + ends + failures[: characters // 2]


def _work(items: Sequence[Item], instructions: Instructions, index: int, tool_characters: int) -> Iterator[str]:
    """All of an item but the user's words. System text stays in the request, so it is not summarised."""
    item = items[index]
    for number, result in enumerate(item.results):
        if (index, number) not in instructions:
            yield entry("tool_result", _output(result, tool_characters))
    if item.role == "assistant" and item.text.strip():
        yield entry("assistant", item.text)
    if item.role != "system" and item.extra and not item.blobs:
        # In a user's message this is an attached document.
        yield entry("tool_result", item.extra if item.role == "user" else shorten(item.extra, tool_characters))
    for call in item.calls:
        yield entry("tool_call", f"{call.name} {shorten(call.arguments, tool_characters)}")


def entries_of(items: Sequence[Item], budget: int) -> list[str]:
    """Every word of the user and the assistant, with tool traffic clipped: harder, if that is over about `budget`."""
    instructions = instructions_in(items)
    for tool_characters in (TOOL_CHARACTERS, OLD_TOOL_CHARACTERS):
        entries: list[str] = []
        for at in range(len(items)):
            entries += _work(items, instructions, at, tool_characters)
            entries += (entry("user", words) for words in user_words(items, instructions, at))
        if sum(map(len, entries)) / 4 <= budget:
            break
    return entries


def entries_within(items: Sequence[Item], tokens: TokenCounter, budget: int) -> list[str]:
    """The user's words first, then the newest turns, in the order in which they were said."""
    instructions = instructions_in(items)
    said = {at: "\n".join(found) for at in range(len(items)) if (found := user_words(items, instructions, at))}
    typed = list(said)
    words: dict[int, str] = {}
    left = budget
    for at in dict.fromkeys([*typed[-1:], *typed[:1], *reversed(typed)]):  # the first one usually states the task
        text = entry("user", tokens.clip(shorten(said[at], 2 * budget), budget // 5))
        if left - (cost := tokens.count(text) + 1) >= budget * 0.4:
            words[at], left = text, left - cost
    work: dict[int, list[str]] = {}
    for age, at in enumerate(reversed(range(len(items)))):
        parts = _work(items, instructions, at, TOOL_CHARACTERS if age < _RECENT_ITEMS else OLD_TOOL_CHARACTERS)
        text = tokens.clip(shorten("\n".join(parts), 2 * budget), budget // 4)
        if (left := left - tokens.count(text) - 1) < 0:
            work[at] = [_GAP]
            break
        work[at] = [text]
    return [text for at in range(len(items)) for text in (*work.get(at, ()), words.get(at)) if text]


def pack(entries: Sequence[str], tokens: TokenCounter, room: int) -> list[list[str]]:
    """Chunks of at most `room` tokens that hold every entry, in order."""
    chunks: list[list[str]] = [[]]
    left = room
    for whole in entries:
        for piece, size in _pieces(whole, tokens, room):
            if size > left:
                chunks.append([])
                left = room
            chunks[-1].append(piece)
            left -= size
    return chunks


def _pieces(text: str, tokens: TokenCounter, room: int) -> Iterator[tuple[str, int]]:
    """An entry, split between words where it is larger than a chunk."""
    size = tokens.count(text) + 1
    if size <= room:
        yield text, size
        return
    step, start = max(1, int(len(text) * room / size * 0.9)), 0
    while start < len(text):
        stop = start + step
        if stop < len(text):
            near = start + step // 2
            stop = max(text.rfind(" ", near, stop), text.rfind("\n", near, stop)) + 1 or stop
        yield from _pieces(text[start:stop], tokens, room)
        start = stop
