"""Prints a report: with colours and bars on a terminal, and as plain text in a pipe."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING

import click

from litellm_context_relay.core.durations import describe

if TYPE_CHECKING:
    from rich.console import RenderableType

_BAR_WIDTH = 12
_WIDE = 130
_ESCAPES = re.compile(r"(?:\x1b\[|\x9b)[0-?]*[ -/]*[@-~]|(?:\x1b\]|\x9d)[^\x07\x1b\x9c]*(?:\x07|\x1b\\|\x9c)")


@dataclass(frozen=True, slots=True)
class Cell:
    """A line, or a table's cell."""

    text: str
    style: str = ""
    share: float | None = None
    """Drawn as a bar before the text."""


@dataclass(frozen=True, slots=True)
class Table:
    """Rows of cells under column heads."""

    heads: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    wide_only: Sequence[str] = ()
    """The heads of the columns that a narrow terminal goes without."""


Piece = Cell | Table


def show(pieces: Sequence[Piece]) -> None:
    if sys.stdout.isatty():
        from rich.console import Console

        console = Console()
        console.print(render(pieces, console.width))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        click.echo(plain(pieces).encode(encoding, "replace").decode(encoding))


def plain(pieces: Sequence[Piece]) -> str:
    lines = []
    for piece in pieces:
        if isinstance(piece, Cell):
            lines.append(printable(piece.text))
            continue
        lines += aligned([piece.heads, *([printable(cell.text) for cell in row] for row in piece.rows)])
    return "\n".join(lines)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def render(pieces: Sequence[Piece], width: int) -> "RenderableType":
    """The pieces as rich draws them. Everything goes in as Text, so that rich reads no markup in it."""
    from rich.console import Group
    from rich.table import Column
    from rich.table import Table as RichTable
    from rich.text import Text

    def text(cell: Cell) -> Text:
        words = Text(printable(cell.text), cell.style)
        if cell.share is None:
            return words
        filled = min(round(cell.share * _BAR_WIDTH), _BAR_WIDTH)
        return Text.assemble(("━" * filled, cell.style), ("─" * (_BAR_WIDTH - filled), "dim"), " ", words)

    def table(piece: Table) -> RichTable:
        shown = [at for at, head in enumerate(piece.heads) if width >= _WIDE or head not in piece.wide_only]
        columns = [Column(piece.heads[at], overflow="fold") for at in shown]
        result = RichTable(*columns, box=None, pad_edge=False, header_style="dim")
        for row in piece.rows:
            result.add_row(*(text(row[at]) for at in shown))
        return result

    return Group(*(text(piece) if isinstance(piece, Cell) else table(piece) for piece in pieces))


def printable(text: str) -> str:
    """`text` as one line that cannot move the cursor, set a colour or reverse the text after it."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else " " if c.isspace() else "" for c in _ESCAPES.sub("", text))


def until(time: str, now: str) -> str:
    """A wait, such as `in 2h 14m`. `now` is the proxy's time, so a wrong clock on this machine does no harm."""
    seconds = _between(now, time)
    return f"in {describe(seconds)}" if seconds > 0 else "now"


def ago(time: str, now: str) -> str:
    seconds = _between(time, now)
    return f"{describe(int(seconds))} ago" if seconds >= 1 else "just now"


def when(time: str, now: str) -> str:
    return until(time, now) if _between(now, time) > 0 else ago(time, now)


def _between(start: str, end: str) -> float:
    return (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()
