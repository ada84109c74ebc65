"""Reads the set-up recipes in docs/clients.md, so that the clients run on what the docs say."""

import re
from dataclasses import dataclass
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "clients.md"
URL, PROMPT = "http://127.0.0.1:4000", '"Fix the failing test."'
MODEL = re.compile(r"\b(?P<prefix>gpt-5\.5-|)coder\b")
FILE = re.compile(r"^`~/([^`]+)`:\n\n```\w+\n(.*?)^```", re.MULTILINE | re.DOTALL)
SHELL = re.compile(r"^```sh\n(.*?)^```", re.MULTILINE | re.DOTALL)


@dataclass(frozen=True)
class Recipe:
    files: dict
    """Their text, by path in the home folder."""
    script: str
    """A shell script. Its arguments take the place of the example's prompt."""


def recipe(heading, url, combo, model=None):
    """`model` takes the place of the whole model name, and not only of the combo's name in it."""
    section = PAGE.read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]
    assert URL in section and PROMPT in section, f"The recipe for {heading} must use {URL} and {PROMPT}"
    section = MODEL.sub(lambda found: model or found["prefix"] + combo, section.replace(URL, url))
    return Recipe(dict(FILE.findall(section)), SHELL.search(section)[1].replace(PROMPT, '"$@"'))
