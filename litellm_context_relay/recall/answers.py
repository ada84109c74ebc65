"""The result of one call of the tool. The same history and call always give the same bytes."""

import re
from collections.abc import Iterable, Sequence

from litellm_context_relay.compaction.refs import resolve_ref
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.recall.passages import LABEL_TOKENS, WRAPPER_TOKENS, choose, render, render_texts
from litellm_context_relay.recall.search import search, searched
from litellm_context_relay.recall.sources import Archive, Passage
from litellm_context_relay.recall.words import terms_of
from litellm_context_relay.sessions.thread import RecallCall
from litellm_context_relay.wire.tools import tool_definitions
from litellm_context_relay.wire.values import as_text, without

USAGE = (
    'Give "query", a few distinctive words that stand in the text you need, such as names or part of an error; '
    'or "ref", from a mark such as [removed: ref m12], or the name of a tool.'
)
_FOOTNOTE_TOKENS = 55
_LEAST_ROOM = 20
_REFS_NAMED = 4
_MOST_CHARACTERS_A_TOKEN = 10


def answer(call: RecallCall, archive: Archive, stop: int, tokens: TokenCounter) -> str:
    """At most `call.tokens`, from the first `stop` items past the leading ones, so later turns get the same text."""
    return tokens.clip(_answer(call, archive, stop, tokens) if call.query or call.ref else USAGE, call.tokens)


def _answer(call: RecallCall, archive: Archive, stop: int, tokens: TokenCounter) -> str:
    """Models mix up the two fields, so each is also tried as the other."""
    conv, room = archive.conv, call.tokens - _FOOTNOTE_TOKENS
    query = dict.fromkeys(terms_of(call.query or call.ref), 1.0)
    # `m12@3000` is m12 from its 3000th character on.
    name, _, after = (call.ref or call.query).strip("\"'`[] ").partition("@")
    offset = int(after) if re.fullmatch(r"[0-9]{1,9}", after) else 0
    if call.ref and (tool := tool_definitions(conv).get(name)):
        parts = [("description", as_text(tool.get("description"))), ("form", as_text(without(tool, "description")))]
        return _from_offset(name, parts, offset, room, tokens)
    place = resolve_ref(conv, name) if call.ref or re.fullmatch(r"m[\d.]+", name) else None
    if place and (item := place.index - conv.lead) < stop:
        sources = {at: each for at, each in enumerate(archive.of_item(item)) if place.result in (None, each.result)}
        found = search(query, archive, [item]) if call.ref and call.query else []
        if ranked := [each for each in found if each.source in sources]:
            return _of_matches(query, ranked, archive, room, tokens)
        parts = [(archive.label(Passage(item, at, 0, 0)), source.text) for at, source in sources.items()]
        return _from_offset(name, parts, offset, room, tokens)
    note, ranked = "There is no such ref. " if call.ref else "", search(query, archive, range(stop))
    note += "Only the newest part was searched. " * (len(searched(archive, range(stop))) < stop)
    return note + (
        _of_matches(query, ranked, archive, room, tokens)
        if ranked
        else f"Nothing in this conversation matches. {USAGE}"
    )


def _of_matches(query: Iterable[int], ranked: list[Passage], archive: Archive, room: int, tokens: TokenCounter) -> str:
    best_room = room - WRAPPER_TOKENS - tokens.count(archive.label(ranked[0])) - LABEL_TOKENS
    while tokens.count(archive.text(ranked[0])) > max(best_room, _LEAST_ROOM):
        ranked[0] = max(
            _parts(ranked[0], archive), key=lambda part: len(terms_of(archive.text(part)).intersection(query))
        )
    # The sort is stable, so one item's passages stay in their order.
    passages = sorted(choose(ranked, archive, room, tokens), key=lambda passage: -passage.item)
    shown = {passage.item for passage in passages}
    others = [f"m{item}" for item in dict.fromkeys(passage.item for passage in ranked) if item not in shown]
    more = " and others" if len(others) > _REFS_NAMED else ""
    note = (
        f"Left out: weaker or repeated matches in {', '.join(others[:_REFS_NAMED])}{more}."
        if others
        else "Nothing else matches."
    )
    return f"{render(passages, archive, 'newest')}\n{note} Give a ref to read all of its text."


def _parts(passage: Passage, archive: Archive) -> tuple[Passage, Passage]:
    """It without its last line, and without its first. A single line loses a quarter."""
    text = archive.text(passage)
    first, last = text.find("\n", 0, -1) + 1 or len(text) // 4, text.rfind("\n", 0, -1) + 1 or len(text) * 3 // 4
    return passage._replace(end=passage.start + last), passage._replace(start=passage.start + first)


def _from_offset(name: str, parts: Sequence[tuple[str, str]], offset: int, room: int, tokens: TokenCounter) -> str:
    """The labelled texts as one long text, as much as fits from `offset` on, and how to ask for the rest."""
    total = sum(len(text) for _, text in parts)
    if offset >= total:
        return "That ref holds no more text. Pictures and files cannot be recalled."
    length = min(room * _MOST_CHARACTERS_A_TOKEN, total - offset)
    while True:
        shown, before = [], 0
        for label, text in parts:
            piece = text[max(offset - before, 0) : max(offset + length - before, 0)]
            shown += [(label, piece)] if piece else []
            before += len(text)
        if (size := tokens.count(rendered := render_texts(shown))) <= room or length == 1:
            break
        length = max(1, length * room * 19 // (size * 20))
    left = total - offset - length
    return rendered + (
        f'\nLeft out: {left:,} more characters. Go on with ref "{name}@{offset + length}", or add a query.'
        if left
        else ""
    )
