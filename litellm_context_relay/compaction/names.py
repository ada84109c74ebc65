"""The names in a history: of files, and identifiers. Summaries lose exact names first, and an agent needs them most."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.summary.arguments import FILE_NAME, arguments_of, texts_of, touched_files
from litellm_context_relay.wire import Item

_WORD = re.compile(r"\w+")
_DOTTED = re.compile(r"(?<![\w.-])[\w-]++(?:\.[\w-]++)+")
_IDENTIFIER = re.compile(r"[a-z][A-Z]|[^\W_]_+[^\W_]|^_+[a-zA-Z]")
_NOISE = re.compile(r"^\d|(?:\d+[a-zA-Z]+){3}")  # hashes and base64
_LONGEST = 80
_MOST_OF_A_TEXT = 100_000  # characters; a regular expression holds the interpreter while it runs
_MOST_READ = 600_000  # characters of the newest items
_FILES = 0.25
_HALF_AGE = 4  # tool results; a mention of that age counts half


def _words_and_files(text: str) -> list[str]:
    return list(dict.fromkeys(word for form in (_WORD, _DOTTED) for word in form.findall(text, 0, _MOST_OF_A_TEXT)))


def _is_name(word: str) -> bool:
    """Whether a word is a file's name, or an identifier of several words such as `maxRetries` or `max_retries`."""
    if len(word) > _LONGEST:
        return False
    return bool(FILE_NAME.fullmatch(word) if "." in word else _IDENTIFIER.search(word) and not _NOISE.search(word))


def _newest_texts(items: Sequence[Item]) -> Iterator[tuple[str, int]]:
    """The texts of the last items, newest first, each with its age."""
    age, left = 0, _MOST_READ
    for item in reversed(items):
        age += len(item.results)
        calls = ("\n".join(texts_of(arguments_of(call))) for call in item.calls)
        for text in (item.text, *calls, *(result.text for result in item.results)) if item.role != "system" else ():
            yield text, age
            if (left := left - min(len(text), _MOST_OF_A_TEXT)) < 0:
                return


class NameIndex:
    """The files that calls named, newest first, and the other names by how often and how lately they came up."""

    def __init__(self, items: Sequence[Item], tokens: TokenCounter) -> None:
        self._tokens = tokens
        self._files = touched_files(items)
        weights: defaultdict[str, float] = defaultdict(float)
        for text, age in _newest_texts(items):
            for word in _words_and_files(text):
                weights[word] += 1 / (1 + age / _HALF_AGE)
        self._names = sorted(filter(_is_name, weights), key=lambda name: -weights[name])

    def within(self, budget: int, in_view: Iterable[str]) -> str:
        """Lines that list the files, and the names that the texts `in_view` do not show already."""
        files = _by_folder(self._files, self._tokens, int(budget * _FILES))
        budget -= self._tokens.count("\n".join(files))
        shown = {word for text in (*in_view, *files) for word in _words_and_files(text)}
        names = []
        for name in (name for name in self._names if name not in shown):
            if (budget := budget - self._tokens.count(" " + name)) < 0:
                break
            names.append(name)
        return "\n".join([*files, " ".join(names)]).strip()


def _by_folder(paths: Sequence[str], tokens: TokenCounter, budget: int) -> list[str]:
    """As many paths as fit, one line for each folder."""
    folders: dict[str, list[str]] = {}
    for path in paths:
        folder, slash, name = path.rpartition("/")
        budget -= tokens.count(f", {name}") + (0 if folder + slash in folders else tokens.count(folder) + 4)
        if budget < 0:
            break
        folders.setdefault(folder + slash, []).append(name)
    return [folder + (names[0] if len(names) == 1 else f"{{{', '.join(names)}}}") for folder, names in folders.items()]
