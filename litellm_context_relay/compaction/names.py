"""The index of files and identifiers. Summaries lose exact names first, and an agent needs them most."""

import re
from collections.abc import Iterable, Iterator, Sequence

from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.touched import FILE_NAME, arguments_of, strings_of, touched_files
from litellm_context_relay.wire import Item

_WORD = re.compile(r"[\w.-]+")
_IDENTIFIER = re.compile(r"[a-z][A-Z]|[^\W_]_+[^\W_]|^_+[a-zA-Z]")
_NOISE = re.compile(r"^\d|(?:\d+[a-zA-Z]+){3}")  # hashes and base64
_LONGEST = 80
_SLICE = 65_536  # a regular expression holds the interpreter while it runs


def _names(text: str) -> Iterator[str]:
    words: dict[str, None] = {}
    for start in range(0, len(text), _SLICE):
        words.update(dict.fromkeys(_WORD.findall(text, start, start + _SLICE)))
    for word in words:
        if len(word) > _LONGEST or (word.isalpha() and (word.islower() or word.istitle())):
            continue
        if FILE_NAME.fullmatch(word := word.strip(".-")):
            yield word
        else:
            parts = word.replace("-", ".").split(".")
            yield from (part for part in parts if _IDENTIFIER.search(part) and not _NOISE.search(part))


def _texts(item: Item) -> Iterator[str]:
    if item.role != "system":
        yield item.text
        yield from (text for call in item.calls for text in strings_of(arguments_of(call)))
        yield from (result.text for result in item.results)


def names_in(texts: Iterable[str]) -> set[str]:
    return {name for text in texts for name in _names(text)}


def clip_keeping_names(text: str, limit: int, tokens: TokenCounter) -> str:
    """Clips the middle, and lists the names that only the middle held in up to a fifth of `limit`."""
    shown = names_in([tokens.clip(text, limit * 4 // 5)])
    lost = _listed((name for name in dict.fromkeys(_names(text)) if name not in shown), tokens, limit // 5 - 10)
    note = f"\n[names in the part that was cut: {lost}]" if lost else ""
    return tokens.clip(text, limit - tokens.count(note)) + note


def _listed(names: Iterable[str], tokens: TokenCounter, budget: int) -> str:
    taken = []
    for name in names:
        if (budget := budget - tokens.count(" " + name)) < 0:
            break
        taken.append(name)
    return " ".join(taken)


class NameIndex:
    """The files and identifiers of a history, the most recently used first.

    It reads back only as far as `most` tokens can list.
    """

    def __init__(self, items: Sequence[Item], tokens: TokenCounter, most: int) -> None:
        self._tokens = tokens
        self._files = touched_files(items)
        self._names: dict[str, None] = {}
        for item in reversed(items):
            if len(self._names) > most:
                break
            self._names.update(dict.fromkeys(name for text in _texts(item) for name in _names(text)))

    def within(self, budget: int, in_view: Iterable[str]) -> str:
        """Lines that list what the texts `in_view` do not show already."""
        files = _by_folder(self._files, self._tokens, budget // 2)
        budget -= self._tokens.count("\n".join(files))
        shown = names_in([*in_view, *files])
        names = _listed((name for name in self._names if name not in shown), self._tokens, budget)
        return "\n".join([*files, names]).strip()


def _by_folder(paths: Sequence[str], tokens: TokenCounter, budget: int) -> list[str]:
    """As many paths as fit, one line for each folder."""
    folders: dict[str, list[str]] = {}
    for path in paths:
        folder, slash, name = path.rpartition("/")
        budget -= tokens.count(f", {name}") + (0 if folder + slash in folders else tokens.count(folder) + 4)
        if budget < 0:
            break
        folders.setdefault(folder + slash, []).append(name)
    return [
        folder + names[0] if len(names) == 1 else f"{folder}{{{', '.join(names)}}}" for folder, names in folders.items()
    ]
