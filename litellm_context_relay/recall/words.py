"""The terms by which a text is found. Nothing here depends on a language."""

import re
import unicodedata
from functools import lru_cache
from itertools import chain

LINE_NUMBER = re.compile(r"^ {0,8}L?(\d{1,8})(?:→|\t|[:|] ?)", re.M)
"""What the tools of coding agents put before each line of a file."""

_MARKS = "".join(mark for mark in map(chr, range(0x300, 0x3100)) if unicodedata.category(mark).startswith("M"))
_WORD = re.compile(rf"[\w{_MARKS}]{{1,80}}")  # the vowels of Indic scripts are marks
_ACCENTS = re.compile("[\u0300-\u036f\u0591-\u05c7\u064b-\u0652]")
_PARTS = re.compile(r"_|(?<=[a-z])(?=[A-Z])")
_UNSPACED = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af\U00020000-\U0003134f]+)"
)
"""Scripts that put no space between words, or none before their endings: Thai, Khmer, Chinese, Korean and others."""
_STEMS = (3, 5)
"""The forms of a word mostly differ in their endings, so its first letters are terms too."""


def terms_of(text: str) -> set[int]:
    """The terms as hashes, which differ from one process to the next."""
    return set(chain.from_iterable(map(_terms_of_word, set(_WORD.findall(LINE_NUMBER.sub("", text))))))


@lru_cache(maxsize=20_000)
def _terms_of_word(word: str) -> tuple[int, ...]:
    """`maxRetries` gives itself, `max`, `ret` and `retri`. An unspaced script gives its characters and their pairs."""
    plain = unicodedata.normalize("NFC", _ACCENTS.sub("", unicodedata.normalize("NFKD", word)))
    terms: list[str] = []
    for run in filter(None, _UNSPACED.split(plain)):
        if _UNSPACED.match(run):
            terms += (run[at : at + length] for length in (1, 2) for at in range(len(run)))
        else:
            terms.append(f"={run.casefold()}")
            terms += (part.casefold()[:length] for part in _PARTS.split(run) if part for length in _STEMS)
    return tuple(map(hash, terms))
