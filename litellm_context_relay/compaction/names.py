"""The names in a history: of files, and identifiers. Summaries lose exact names first, and an agent needs them most."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.arguments import FILE_NAME, arguments_of, texts_of, touched_files
from litellm_context_relay.wire import Item

_WORD = re.compile(r"[\w.-]+")
_IDENTIFIER = re.compile(r"[a-z][A-Z]|[^\W_]_+[^\W_]|^_+[a-zA-Z]")
_NOISE = re.compile(r"^\d|(?:\d+[a-zA-Z]+){3}")  # hashes and base64
_LONGEST = 80
_MOST_OF_A_TEXT = 100_000  # characters; a regular expression holds the interpreter while it runs
_MOST_READ = 1_000_000  # characters of the newest items
_HALF_AGE = 4
_PRINTED_WEIGHT = 0.1


def recency(age: int) -> float:
    """How much something still matters after `age` tool results: 1 at first, and half after four."""
    return 1 / (1 + age / _HALF_AGE)


def _names(text: str) -> Iterator[str]:
    for word in dict.fromkeys(_WORD.findall(text, 0, _MOST_OF_A_TEXT)):
        if len(word) > _LONGEST or (word.isalpha() and (word.islower() or word.istitle())):
            continue
        if FILE_NAME.fullmatch(word := word.strip(".-")):
            yield word
        else:
            parts = word.replace("-", ".").split(".")
            yield from (part for part in parts if _IDENTIFIER.search(part) and not _NOISE.search(part))


def names_in(texts: Iterable[str]) -> set[str]:
    return {name for text in texts for name in _names(text)}


def _newest_texts(items: Sequence[Item]) -> Iterator[tuple[str, int, bool]]:
    """The texts of the last items, newest first, each with its age and whether a tool printed it."""
    age, left = 0, _MOST_READ
    for item in reversed(items):
        age += len(item.results)
        said = [item.text, *("\n".join(texts_of(arguments_of(call))) for call in item.calls)]
        texts = [*((text, False) for text in said), *((result.text, True) for result in item.results)]
        for text, printed in texts if item.role != "system" else ():
            yield text, age, printed
            if (left := left - min(len(text), _MOST_OF_A_TEXT)) < 0:
                return


def mentions_in(items: Sequence[Item]) -> dict[str, float]:
    """How much each name is being talked about, in messages and calls. Only the last few turns count for much."""
    weights: defaultdict[str, float] = defaultdict(float)
    for text, age, printed in _newest_texts(items):
        for name in () if printed else dict.fromkeys(_names(text)):
            weights[name] += recency(age) ** 2
    return weights


class NameIndex:
    """The files that calls named, newest first, and the other names by how often and how lately they came up."""

    def __init__(self, items: Sequence[Item], tokens: TokenCounter) -> None:
        self._tokens = tokens
        self._files = touched_files(items)
        weights: defaultdict[str, float] = defaultdict(float)
        for text, age, printed in _newest_texts(items):
            for name in dict.fromkeys(_names(text)):
                weights[name] += recency(age) * (_PRINTED_WEIGHT if printed else 1)
        self._names = sorted(weights, key=lambda name: -weights[name])

    def within(self, budget: int, in_view: Iterable[str]) -> str:
        """Lines that list the files, and the names that the texts `in_view` do not show already."""
        files = _by_folder(self._files, self._tokens, budget // 2)
        budget -= self._tokens.count("\n".join(files))
        shown = names_in([*in_view, *files])
        names = []
        for name in self._names:
            if name not in shown:
                if (budget := budget - self._tokens.count(" " + name)) < 0:
                    break
                names.append(name)
        return "\n".join([*files, " ".join(names)]).strip()


def _by_folder(paths: Sequence[str], tokens: TokenCounter, budget: int) -> list[str]:
    """As many paths as fit, one line for each folder. A folder inside one that was listed before starts with `…`."""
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
