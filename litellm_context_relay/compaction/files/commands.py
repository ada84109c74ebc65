"""Which files a shell command may have changed in ways that the history does not show."""

import posixpath
import re
import shlex
from itertools import pairwise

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


def may_change(command: str) -> set[str] | None:
    """The last parts of the paths of those files and folders. None stands for every file."""
    if _REWRITES_TREE.search(command):
        return None
    steps = None if len(command) > _LONGEST_PARSED or _SCRIPT.search(command) else _steps(command)
    if steps is None:
        return {posixpath.basename(word) for word in _WORD.findall(command) if posixpath.splitext(word)[1]}
    paths: list[str] = []
    for words in steps:
        paths += (after for word, after in pairwise(words) if word in (">", ">>", "&>", ">|"))
        in_place = not {"sed", "perl", "awk"}.isdisjoint(words) and any(map(_IN_PLACE.match, words))
        if in_place and (not {"xargs", "find"}.isdisjoint(words) or any(map(_UNNAMED.search, words))):
            return None
        if words[:1] == ["cp"] and len(words) == 3 and posixpath.splitext(words[2])[1]:
            paths.append(words[2])
        elif in_place or not _WRITERS.isdisjoint(words):
            paths += [*words, *(posixpath.dirname(word) for word in words if "*" in word)]
    return {posixpath.basename(path.rstrip("/")) for path in paths} - {""}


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
