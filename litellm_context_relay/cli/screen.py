"""Prints a report: with colours and bars on a terminal, and as plain text in a pipe."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

from litellm_context_relay.cli.words import harmless

if TYPE_CHECKING:
    from rich.console import RenderableType

_BAR_WIDTH = 12
_WIDE = 130


@dataclass(frozen=True, slots=True)
class Cell:
    """A line, or a table's cell."""

    text: str
    style: str = ""
    share: float | None = None
    """Drawn as a bar before the text."""


@dataclass(frozen=True, slots=True)
class Table:
    heads: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    wide_only: Sequence[str] = ()
    """The heads of the columns that a narrow terminal goes without."""


Block = Cell | Table


def on_terminal() -> bool:
    return sys.stdout.isatty()


def show(blocks: Sequence[Block]) -> None:
    if on_terminal():
        from rich.console import Console

        console = Console()
        console.print(drawn(blocks, console.width))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        click.echo(plain(blocks).encode(encoding, "replace").decode(encoding))


def plain(blocks: Sequence[Block]) -> str:
    lines = []
    for block in blocks:
        if isinstance(block, Cell):
            lines.append(harmless(block.text))
            continue
        rows = [list(block.heads), *([harmless(cell.text) for cell in row] for row in block.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines)


def drawn(blocks: Sequence[Block], width: int) -> "RenderableType":
    """Everything goes in as Text, so that rich reads no markup in it."""
    from rich.console import Group
    from rich.table import Column
    from rich.table import Table as RichTable
    from rich.text import Text

    def text(cell: Cell) -> Text:
        words = Text(harmless(cell.text), cell.style)
        if cell.share is None:
            return words
        filled = min(round(cell.share * _BAR_WIDTH), _BAR_WIDTH)
        return Text.assemble(("━" * filled, cell.style), ("─" * (_BAR_WIDTH - filled), "dim"), " ", words)

    def table(block: Table) -> RichTable:
        shown = [at for at, head in enumerate(block.heads) if width >= _WIDE or head not in block.wide_only]
        columns = [Column(block.heads[at], overflow="fold") for at in shown]
        result = RichTable(*columns, box=None, pad_edge=False, header_style="dim")
        for row in block.rows:
            result.add_row(*(text(row[at]) for at in shown))
        return result

    return Group(*(text(block) if isinstance(block, Cell) else table(block) for block in blocks))
