"""The result of one call of the tool. The same history and call always give the same bytes."""

import re
from collections.abc import Sequence

from litellm_context_relay.compaction.refs import resolve_ref
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.recall.passages import Passage, choose, opening
from litellm_context_relay.recall.search import Found, search
from litellm_context_relay.recall.sources import Archive, Source
from litellm_context_relay.sessions.thread import Lookup
from litellm_context_relay.wire.tools import tool_definitions
from litellm_context_relay.wire.values import as_text

USAGE = (
    'Give "query", a few distinctive words that stand in the text you need, such as names or part of an error; '
    'or "ref", from a mark such as [removed: ref m12], or the name of a tool.'
)
_HEADING = "Earlier text, newest first. It may have changed since."
_FOOTNOTE_TOKENS = 60
_REFS_NAMED = 4


def answer(lookup: Lookup, archive: Archive, stop: int, tokens: TokenCounter) -> str:
    """Reads the items before `stop` only, so later turns get the same text. It takes at most `lookup.tokens`."""
    return tokens.clip(_Answer(archive, stop, lookup.tokens, tokens).to(lookup.query, lookup.ref), lookup.tokens)


class _Answer:
    """Writes one answer, within the room that its heading and footnote leave."""

    def __init__(self, archive: Archive, stop: int, budget: int, tokens: TokenCounter) -> None:
        self._archive, self._stop, self._tokens = archive, stop, tokens
        self._room = budget - _FOOTNOTE_TOKENS - tokens.count(_HEADING)

    def to(self, query: str, ref: str) -> str:
        """Models mix up the two fields, so each is also tried as the other."""
        if not (query or ref):
            return USAGE
        name, offset = _split(ref or query)
        is_ref = bool(ref) or re.fullmatch(r"m[\d.]+", name)
        if is_ref and (sources := self._named(name)) is not None:
            if ref and query and (found := search(query, sources)).matches:
                return self._of_matches(found, whole=True)
            return self._from_offset(name, sources, offset)
        sources, whole = self._archive.newest(self._stop)
        found = search(query or ref, sources)
        unknown = "There is no such ref. " if ref else ""
        if not found.matches:
            return f"{unknown}Nothing in {'this' if whole else 'the newer part of this'} conversation matches. {USAGE}"
        self._room -= self._tokens.count(unknown)
        return unknown + self._of_matches(found, whole=whole)

    def _named(self, name: str) -> list[Source] | None:
        conv = self._archive.conv
        if definition := tool_definitions(conv).get(name):
            return _of_tool(name, definition)
        place = resolve_ref(conv, name)
        if place is None or place.index >= self._stop:
            return None
        return [source for source in self._archive.of_item(place.index) if place.result in (None, source.result)]

    def _of_matches(self, found: Found, *, whole: bool) -> str:
        passages = choose(found.matches, self._room, self._tokens)
        others = [match.source.ref for match in found.matches if not any(each.holds(match) for each in passages)]
        notes = [f"Not found: {' '.join(found.absent)[:60]}."] if found.absent else []
        if refs := list(dict.fromkeys(others)):
            more = f" and {len(refs) - _REFS_NAMED} more" if len(refs) > _REFS_NAMED else ""
            notes.append(f"Left out: weaker or repeated matches in {', '.join(refs[:_REFS_NAMED])}{more}.")
        else:
            notes.append("No other match was left out.")
        notes += [] if whole else ["The oldest part of the conversation was not searched."]
        # Within one call, the origins put an edit's new text before its old.
        passages.sort(key=lambda passage: (-passage.source.index, passage.source.origin, passage.start))
        return "\n".join([_HEADING, *map(Passage.render, passages), " ".join(notes)])

    def _from_offset(self, name: str, sources: Sequence[Source], offset: int) -> str:
        """The sources as one long text, from `offset` on, and how to ask for the rest."""
        shown, room, before = [], self._room, 0
        for source in sources:
            if (start := max(offset - before, 0)) < len(source.text):
                passage = opening(source, start, room, self._tokens)
                shown += [passage.render()] if passage else []
                if passage is None or passage.end < len(source.text):
                    done = before + (passage.end if passage else start)
                    left = sum(len(each.text) for each in sources) - done
                    rest = f'Left out: {left:,} more characters. Go on with ref "{name}@{done}", or add a query.'
                    return "\n".join([*shown, rest])
                room -= self._tokens.count(shown[-1]) + 1
            before += len(source.text)
        return "\n".join(shown) or "That ref holds no more text. Pictures and files cannot be recalled."


def _split(ref: str) -> tuple[str, int]:
    """`m12@3000` is m12 from its 3000th character on."""
    name, _, offset = ref.strip("\"'`[] ").partition("@")
    return name, int(offset) if re.fullmatch(r"[0-9]{1,9}", offset) else 0


def _of_tool(name: str, definition: dict[str, object]) -> list[Source]:
    fields = dict(definition)
    description = as_text(fields.pop("description", ""))
    return [Source(0, name, "description of the tool", description), Source(0, name, "its form", as_text(fields))]
