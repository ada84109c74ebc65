"""How the demo looks. Whatever comes from the conversation is printed as text, never as markup."""

from collections.abc import Iterable
from textwrap import fill

from rich.console import Console
from rich.padding import Padding
from rich.panel import Panel
from rich.text import Text

WIDTH = 92
BAR = 10
ASK_WIDTH = 28


class DemoScreen:
    """Prints the demo's lines to the terminal."""

    def __init__(self) -> None:
        self.console = Console(highlight=False, markup=False, emoji=False)
        self.console.width = min(self.console.width, WIDTH) if self.console.is_terminal else WIDTH

    def say(self, text: str, style: str = "") -> None:
        self.console.print(text, style=style)

    def act(self, title: str) -> None:
        self.console.print(f"\n{title}", style="bold")

    def turn(
        self, number: int, ask: str, account: str, used: float | None, tokens: int, actions: Iterable[str]
    ) -> None:
        asked = Text(ask)
        asked.truncate(ASK_WIDTH, overflow="ellipsis", pad=True)
        line = Text.assemble(
            (f"{number:>2} ", "dim"), asked, (f" {account:<9}", "cyan"), _bar(used), f" {tokens:>7,} tokens"
        )
        line.append(f"  {', '.join(actions)}", "bold magenta")
        line.rstrip()
        self.console.print(line)

    def note(self, text: str) -> None:
        self.console.print(
            fill(text, self.console.width, initial_indent="   ↳ ", subsequent_indent="     "), style="dim"
        )

    def quote(self, title: str, text: str) -> None:
        panel = Panel(Text(text), title=Text(title), title_align="left", border_style="dim")
        self.console.print(Padding(panel, (0, 0, 0, 3)))

    def facts(self, rows: Iterable[tuple[str, str]]) -> None:
        for name, value in rows:
            self.console.print(Text.assemble((f"  {name:<7}", "dim"), value), soft_wrap=True)


def _bar(used: float | None) -> Text:
    if used is None:
        return Text("no quota".ljust(BAR + 5), "dim")
    filled = min(BAR, int(used * BAR))
    colour = "red" if used >= 0.95 else "yellow" if used >= 0.85 else "green"
    return Text.assemble(("█" * filled, colour), ("░" * (BAR - filled), "dim"), (f" {min(used, 1):>4.0%}", colour))
