"""The words of a query, and where they stand in a text. Nothing here depends on a language."""

import re
import unicodedata
from itertools import groupby

MAX_WORDS = 24
_UNSPACED = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af\U00020000-\U0003134f]+)"
)
"""Scripts that put no space between words, or none before their endings: Thai, Khmer, Chinese, Korean and others."""


def fold(text: str) -> str:
    """Lower case, of the same length, so that a position in it is a position in `text`."""
    return text.lower() if text.isascii() else text.replace("İ", "i").lower().replace("ς", "σ").replace("ı", "i")  # noqa: RUF001


def words_of(query: str) -> list[str]:
    """The distinct things to look for, folded. A run of an unspaced script gives its pairs of characters too."""
    words: list[str] = []
    pairs: list[str] = []
    for form in ("NFC", "NFD"):  # macOS writes file names in the second
        text = fold(unicodedata.normalize(form, query))
        for is_word, letters in groupby(text, _is_letter):
            words += filter(None, _UNSPACED.split("".join(letters))) if is_word else ()
    for word in words:
        if _UNSPACED.fullmatch(word):
            pairs += [word[at : at + 2] for at in range(len(word) - 1)]
    whole = fold(query.strip())
    phrase = [whole] if whole and (not words or len(whole) > 3) else []
    return list(dict.fromkeys([*words[: MAX_WORDS - 1], *phrase, *pairs]))[: 2 * MAX_WORDS]


def _is_letter(character: str) -> bool:
    """Marks count, since the vowels of Indic scripts are marks."""
    return character == "_" or unicodedata.category(character)[0] in "LMN"


def stands_alone(text: str, start: int, end: int) -> bool:
    """Whether `text[start:end]` is no mere part of a longer word."""
    return not (_joins(text, start - 1, text[start]) or _joins(text, end, text[end - 1]))


def _joins(text: str, at: int, edge: str) -> bool:
    if not 0 <= at < len(text) or _UNSPACED.match(edge) or _UNSPACED.match(text[at]):
        return False
    is_escape = at > 0 and text[at - 1] == "\\"  # the n of a quoted line break
    return _is_letter(edge) and _is_letter(text[at]) and not is_escape
