"""What a tool call tells us about files."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class TextSeen:
    """A stretch of a file was read or written."""

    path: str
    text: str
    line: int = 1
    whole: bool = False
    written: bool = False


@dataclass(frozen=True, slots=True)
class Edited:
    """`old` was replaced by `new`: once, or with `every`, wherever it occurs."""

    path: str
    old: str
    new: str
    every: bool = False
    unique: bool = True
    """The tool refuses text that occurs twice. A patch does not."""


@dataclass(frozen=True, slots=True)
class MaybeChanged:
    """Files may have changed in ways that the history does not show."""

    names: frozenset[str] | None = None
    """File names without their folders. None stands for every file."""
    folders: bool = False
    """A name may be that of a folder, and then stands for all that is in it."""


FileFact = TextSeen | Edited | MaybeChanged


def maybe_changed(*paths: str, folders: bool = False) -> MaybeChanged:
    return MaybeChanged(frozenset(path.rstrip("/").rpartition("/")[2] for path in paths), folders)
