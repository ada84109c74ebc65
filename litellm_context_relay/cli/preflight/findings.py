"""What a check has found."""

from dataclasses import dataclass, field


@dataclass(slots=True)
class Findings:
    """Errors and warnings, each a line of text, without repeats."""

    errors: list[str] = field(default_factory=list)
    """The proxy would not start, or a combo would not work."""
    warnings: list[str] = field(default_factory=list)
    """It works, but will hurt later."""

    def error(self, text: str) -> None:
        self.errors += [line for line in text.splitlines() if line not in self.errors]

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
