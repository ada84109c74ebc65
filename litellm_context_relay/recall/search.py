"""Finds where the words of a query stand close together.

Nothing is indexed: a history is searched a few times at most, and one scan costs less than building an index would.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from litellm_context_relay.recall.sources import Source
from litellm_context_relay.recall.words import stands_alone, words_of

NEAR = 1200
"""Words count as one match if they are within this many characters of one of them."""
_MAX_PROBES = 12_000
"""Bounds a search's work: how often the surroundings of one word are looked through for another."""
_REPEATS_A_SIDE = 4
_INSIDE_A_WORD, _OTHER_CASE, _FARTHEST = 0.5, 0.8, 0.8
"""What is left of a word's worth inside a longer word, in another letter case, and at the edge of a match."""
_OLDEST = 0.9
"""What is left of a match's worth in the oldest source."""


@dataclass(frozen=True, slots=True)
class Match:
    """A stretch of a source, from `start` to `end`, that holds words of the query."""

    source: Source
    at: int
    """Where the word stands around which the others were found."""
    start: int
    end: int
    score: float


@dataclass(frozen=True, slots=True)
class Found:
    matches: list[Match]
    """The best first."""
    absent: list[str]
    """The query's words that stand nowhere."""


def search(query: str, sources: Sequence[Source]) -> Found:
    """`sources` are in the order newest first."""
    counts = {word: [source.folded.count(word) for source in sources] for word in words_of(query)}
    totals = {word: sum(each) for word, each in counts.items()}
    stretches = sum(len(source.text) for source in sources) / NEAR + 1
    weights = {
        word: math.log(1 + stretches / totals[word]) for word in sorted(totals, key=totals.__getitem__) if totals[word]
    }
    # The rarest words come first, so the bound leaves out only places that hold nothing but common ones.
    places = (
        (age, at)
        for word in weights
        for age, count in enumerate(counts[word])
        if count
        for at in _positions(word, sources[age].folded, 0, len(sources[age].folded))
    )
    matches = [
        _match_around(at, sources[age], query, weights, 1 - (1 - _OLDEST) * age / len(sources))
        for age, at in islice(places, _MAX_PROBES // max(len(weights), 1))
    ]
    return Found(sorted(matches, key=lambda match: -match.score), _absent(query, totals))


def _absent(query: str, totals: dict[str, int]) -> list[str]:
    counts = {typed: [totals[word] for word in words_of(typed) if word in totals] for typed in query.split()}
    return [typed for typed, found in counts.items() if found and not any(found)]


def _positions(word: str, text: str, start: int, end: int) -> Iterator[int]:
    while (at := text.find(word, start, end)) >= 0:
        yield at
        start = at + len(word)


def _match_around(at: int, source: Source, query: str, weights: dict[str, float], freshness: float) -> Match:
    score, start, end = 0.0, at, at
    for word, weight in weights.items():
        worths = [(_worth(source, query, near, len(word), abs(near - at)), near) for near in _near(word, source, at)]
        if worths:
            worth, best = max(worths)
            score, start, end = score + weight * worth, min(start, best), max(end, best + len(word))
    return Match(source, at, start, end, score * freshness)


def _near(word: str, source: Source, at: int) -> Iterator[int]:
    """The nearest few positions of `word` on each side of `at`."""
    yield from islice(_positions(word, source.folded, at, at + NEAR + len(word)), _REPEATS_A_SIDE)
    end = at + len(word) - 1
    for _ in range(_REPEATS_A_SIDE):
        if (end := source.folded.rfind(word, max(at - NEAR, 0), end)) < 0:
            return
        yield end


def _worth(source: Source, query: str, at: int, length: int, distance: int) -> float:
    worth = 1 - (1 - _FARTHEST) * distance / NEAR
    if not stands_alone(source.folded, at, at + length):
        return worth * _INSIDE_A_WORD
    return worth if source.text[at : at + length] in query else worth * _OTHER_CASE
