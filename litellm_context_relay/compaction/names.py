"""The names in a history: of files, and identifiers. Summaries lose exact names first, and an agent needs them most."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePosixPath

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
_HALF_AGE = 4
_ROOT_SAMPLE = 50


def recency(age: int) -> float:
    """How much something still matters after `age` tool results: 1 at first, and half after four."""
    return 1 / (1 + age / _HALF_AGE)


def words_in(text: str) -> list[str]:
    """The distinct words of a text."""
    return list(dict.fromkeys(_WORD.findall(text, 0, _MOST_OF_A_TEXT)))


def _words_and_files(text: str) -> list[str]:
    return [*words_in(text), *dict.fromkeys(_DOTTED.findall(text, 0, _MOST_OF_A_TEXT))]


def is_name(word: str) -> bool:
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
                weights[word] += recency(age)
        self._names = sorted(filter(is_name, weights), key=lambda name: -weights[name])

    def within(self, budget: int, in_view: Iterable[str]) -> str:
        """Lines that list the files, and the names that the texts `in_view` do not show already."""
        files = _by_folder(self._files, self._tokens, budget // 2)
        budget -= self._tokens.count("\n".join(files))
        shown = {word for text in (*in_view, *files) for word in _words_and_files(text)}
        names = []
        for name in (name for name in self._names if name not in shown):
            if (budget := budget - self._tokens.count(" " + name)) < 0:
                break
            names.append(name)
        return "\n".join([*files, " ".join(names)]).strip()


def _by_folder(paths: Sequence[str], tokens: TokenCounter, budget: int) -> list[str]:
    """As many paths as fit, one line for each folder. The folder that most of them are in is spelt out once."""
    root = _main_folder(paths[:_ROOT_SAMPLE])
    lines = [f"(./ is {root})"] if root else []
    budget -= tokens.count("".join(lines))
    folders: dict[str, list[str]] = {}
    for path in paths:
        inside = root and path.startswith(root)
        folder, slash, name = ("./" + path.removeprefix(root) if inside else path).rpartition("/")
        budget -= tokens.count(f", {name}") + (0 if folder + slash in folders else tokens.count(folder) + 4)
        if budget < 0:
            break
        folders.setdefault(folder + slash, []).append(name)
    listed = (
        folder + (names[0] if len(names) == 1 else f"{{{', '.join(names)}}}") for folder, names in folders.items()
    )
    return [*lines, *listed] if folders else []


def _main_folder(paths: Sequence[str]) -> str:
    """The folder whose name would be repeated at the greatest length."""
    folders = sorted({PurePosixPath(path).parent for path in paths if path.startswith("/")})
    uses = Counter(f"{above}/" for folder in folders for above in (folder, *folder.parents) if above.name)
    return max((folder for folder in uses if uses[folder] > 2), key=lambda each: uses[each] * len(each), default="")
