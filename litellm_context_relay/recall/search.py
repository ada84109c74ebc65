"""Ranks the passages of a history for a query, by BM25. The same history and query give the same order on any worker.

Each item is cut into passages and indexed once, and kept for some minutes. A query is then one pass over their terms.
SQLite's FTS5 is not used, since it would keep a copy of users' text, and cannot weigh the words of a query.
"""

import math
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise
from threading import Lock
from typing import NamedTuple

from cachetools import TTLCache, cached

from litellm_context_relay.core.text import utf8
from litellm_context_relay.recall.sources import Archive, Passage
from litellm_context_relay.recall.words import terms_of

MAX_CHARACTERS = 10_000_000
"""A search reads back from the newest item until it has read this much."""

_PASSAGE = 900  # bytes at most, which are about as many tokens in any script
_LENGTH_WEIGHT = 0.4  # BM25's b
_NEAR = 0.9
"""The share of a match's score that the passage beside it gets. It fades by as much with each further one."""
_HALF_AGE = 100_000
"""Characters. For an agent, the newest text gains as much as the best match, and text of this age half of that."""
_NOT_A_FILE = 0.6
"""For an agent, the weight of all that is not a file's text."""
_CACHED_BYTES, _CACHED_SECONDS, _ENTRY_BYTES = 128 << 20, 600, 400


class _Entry(NamedTuple):
    passage: Passage
    terms: "array[int]"
    is_message: bool
    is_file: bool


def search(
    query: Mapping[int, float], archive: Archive, items: Sequence[int], *, for_agent: bool = False
) -> list[Passage]:
    """The passages of those items that match, the best first. `query` has the weight of each term.

    `for_agent` favours recent text and the text of files, which is what an agent goes on to edit.
    """
    entries = [entry for own in searched(archive, items) for entry in reversed(own)]
    scores, age = _with_surroundings(entries, _bm25(query, entries)), 0
    for at, entry in enumerate(entries if for_agent else ()):
        age += entry.passage.end - entry.passage.start
        scores[at] = (scores[at] + 1 / (1 + age / _HALF_AGE)) * (1 if entry.is_file else _NOT_A_FILE)
    best = sorted((at for at, score in enumerate(scores) if score), key=scores.__getitem__, reverse=True)
    return [entries[at].passage for at in best]


def searched(archive: Archive, items: Sequence[int]) -> list[list[_Entry]]:
    """The passages of each item that a search reads, the newest item first."""
    found, left = [], MAX_CHARACTERS
    for item in reversed(items):
        found.append(entries := _index(archive, item))
        if (left := left - sum(each.passage.end - each.passage.start for each in entries)) <= 0:
            break
    return found


def _bm25(query: Mapping[int, float], entries: list[_Entry]) -> list[float]:
    """Each entry's score as a share of the best. Passages are short, so a term counts once in each."""
    wanted = set(query)
    found = [tuple(wanted.intersection(entry.terms)) for entry in entries]
    spread = Counter(chain.from_iterable(found))
    weights = {term: query[term] * math.log(1 + (len(found) - n + 0.5) / (n + 0.5)) for term, n in spread.items()}
    usual = sum(len(entry.terms) for entry in entries) / max(len(entries), 1) or 1
    # fsum gives the same result in any order, and the order of a set differs between processes.
    scores = [
        math.fsum(map(weights.__getitem__, terms)) / (1 - _LENGTH_WEIGHT + _LENGTH_WEIGHT * len(entry.terms) / usual)
        for terms, entry in zip(found, entries, strict=True)
    ]
    best = max(scores, default=0) or 1
    return [score / best for score in scores]


def _with_surroundings(entries: list[_Entry], scores: list[float]) -> list[float]:
    """A match lifts what is near it: an answer stands beside its question, and an edit quotes the lines by a name."""
    # All messages are one text in this sense, and each tool result or argument is another.
    texts = [entry.is_message or entry.passage[:2] for entry in entries]
    near = list(scores)
    for order in (range(len(near)), reversed(range(len(near)))):
        for before, at in pairwise(order):
            if texts[before] == texts[at]:
                near[at] = max(near[at], near[before] * _NEAR)
    return [own + lift for own, lift in zip(scores, near, strict=True)]


def _bytes(entries: list[_Entry]) -> int:
    return sum(8 * len(entry.terms) + _ENTRY_BYTES for entry in entries) + _ENTRY_BYTES


def _history_up_to(archive: Archive, item: int) -> str:
    return archive.conv.prefix(archive.conv.lead + item + 1)


@cached(TTLCache(_CACHED_BYTES, _CACHED_SECONDS, getsizeof=_bytes), _history_up_to, Lock())
def _index(archive: Archive, item: int) -> list[_Entry]:
    """An item's passages. A passage is also found by its origin, such as the name of its file."""
    entries = []
    for number, source in enumerate(archive.of_item(item)):
        origin = set() if source.is_message else terms_of(source.origin)
        for start, end in _stretches(source.text[:MAX_CHARACTERS]):
            terms = array("q", terms_of(source.text[start:end]) | origin)
            entries.append(_Entry(Passage(item, number, start, end), terms, source.is_message, source.is_file))
    return entries


def _stretches(text: str) -> Iterator[tuple[int, int]]:
    """Cuts after a line where it can, else after a sentence, else after a word."""
    start = 0
    while start < len(text):
        piece = text[start : start + _PASSAGE]
        end = start + min(len(piece), _PASSAGE * len(piece) // len(utf8(piece)))
        if end < len(text):
            borders = (text.rfind(border, start + (end - start) // 3, end) for border in ("\n", ". ", "。", " "))
            end = next((at + 1 for at in borders if at >= 0), end)
        yield start, end
        start = end
