"""Shell commands: the few that print a file as it is, and those that may change one."""

import posixpath
import re
import shlex
from collections.abc import Iterator
from itertools import pairwise

from litellm_context_relay.compaction.files.facts import FileFact, MaybeChanged, maybe_changed
from litellm_context_relay.compaction.files.listing import numbered, plain, printed

_PATH = r"""['"]?(?P<path>[\w./@+][\w./@+-]*)['"]?"""
_RANGE = r"""sed -n ['"]?(?P<line>\d{1,8}),\d+p['"]?"""
_CD = re.compile(rf"cd {_PATH} && ")
_WHOLE = re.compile(rf"cat {_PATH}")
_PART = re.compile(rf"(?:{_RANGE}|head -(?:n ?)?\d+) {_PATH}")
_WITH_NUMBERS = re.compile(rf"(?:nl -ba|cat -n) {_PATH}(?: \| {_RANGE})?")

_REWRITES_TREE = re.compile(
    r"\bgit (?:-C \S+ )?(?:checkout(?! -b)|switch(?! -c)|restore|reset --hard|stash(?! list| show)|pull|merge |rebase"
    r"|apply|am |revert|cherry-pick)|(?:^|[;&|] ?)patch |--(?:write|fix)\b"
    r"|(?:^|[;&|] ?|\b(?:run|make|cargo|go|ruff|npx|-m) )(?:fmt|gofmt|format|black|isort|rustfmt)\b(?! --check)"
)
_SCRIPT = re.compile(r"<<|\b(?:python[\d.]*|node|ruby|perl|bash|sh) -[ce]\b")
_WRITERS = frozenset({"mv", "cp", "rm", "tee", "truncate", "dd", "ln", "rsync", "sponge", "ed", "apply_patch"})
_IN_PLACE = re.compile(r"-[a-zA-Z0]{0,3}i|--in-place")
_UNNAMED = re.compile(r"^[$`]|\{\}|^[\w./-]*(?:\$\{?[A-Za-z_]|\{[\w./-]*,|[*?][\w.*?-]*(?:/[\w./*?-]*)?$(?<!/g)(?<!/))")
_WORD = re.compile(r"[\w./@+-]+")
_LONGEST_PARSED = 4000


def files_named_in(text: str) -> MaybeChanged:
    """Doubt on every file that `text` mentions."""
    return maybe_changed(*set(_WORD.findall(text)))


def shell_facts(command: str, folder: str, output: str | None) -> Iterator[FileFact]:
    """`output` is None when the call failed."""
    command = command.strip()
    if change := _CD.match(command):
        folder, command = posixpath.join(folder, change["path"]), command[change.end() :]
    if match := _WHOLE.fullmatch(command) or _PART.fullmatch(command) or _WITH_NUMBERS.fullmatch(command):
        path, text = posixpath.join(folder, match["path"]), printed(output or "") or ""
        if match.re is _WITH_NUMBERS:
            yield from numbered(path, text)
        else:
            yield from plain(path, text, int(match.groupdict().get("line") or 1), to_the_end=match.re is _WHOLE)
    elif _REWRITES_TREE.search(command):
        yield MaybeChanged()
    else:
        yield from _changes(command)


def _changes(command: str) -> Iterator[MaybeChanged]:
    steps = None if len(command) > _LONGEST_PARSED or _SCRIPT.search(command) else _steps(command)
    if steps is None:
        yield files_named_in(command)
        return
    for words in steps:
        yield maybe_changed(*(after for word, after in pairwise(words) if word in (">", ">>", "&>", ">|")))
        in_place = not {"sed", "perl", "awk"}.isdisjoint(words) and any(map(_IN_PLACE.match, words))
        if in_place and (not {"xargs", "find"}.isdisjoint(words) or any(map(_UNNAMED.search, words))):
            yield MaybeChanged()
        elif words[:1] == ["cp"] and len(words) == 3 and posixpath.splitext(words[2])[1]:
            yield maybe_changed(words[2])
        elif in_place or not _WRITERS.isdisjoint(words):
            named = filter(None, words)  # BSD's `sed -i ''` has an empty word, which would name the root folder
            yield maybe_changed(*named, *(posixpath.dirname(word) for word in words if "*" in word), folders=True)


def _steps(command: str) -> list[list[str]] | None:
    """The words of each simple command, or None where the quoting is beyond us."""
    lexer = shlex.shlex(command, posix=True, punctuation_chars=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    steps: list[list[str]] = [[]]
    try:
        for word in lexer:
            if word in ("&&", "||", "|", ";"):
                steps.append([])
            else:
                steps[-1].append(word)
    except ValueError:
        return None
    return steps
