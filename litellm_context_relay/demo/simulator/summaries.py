"""Stands in for a summary model by picking sentences and names out of its input. It invents nothing."""

import re
from collections.abc import Iterable

from litellm_context_relay.core.records import Json
from litellm_context_relay.demo.simulator.model import ModelInput

SCHEMA_TOOL = "json_tool_call"
"""The tool that LiteLLM turns a JSON schema into, for models without structured output."""

MARKER = re.compile(r"\b[A-Z]{3,20}-[A-Za-z0-9]{1,30}\b")
"""Words such as FACT-12, which every summary carries through so that a test can follow them."""
SENTENCE = re.compile(r"\b[A-Z][a-z]{0,20}(?: [\w/.,'-]{0,60}[\w,]){2,24}?\.(?=\s|$|[\"<])")
DECISION = re.compile(r"\b(?:decided|never|must|always)\b", re.IGNORECASE)
PROGRESS = re.compile(r"\b(?:next|done|remains?)\b", re.IGNORECASE)
FILE = re.compile(r"(?<![\w/.-])[\w/-]{1,80}\.(?:py|ts|js|go|rs|md|sql|toml|yaml)\b")


def asks_for_summary(prompt: ModelInput) -> bool:
    only_the_schema = [tool.get("name") for tool in prompt.tools] in ([], [SCHEMA_TOOL])
    return only_the_schema and any("keyDecisions" in text for text in prompt.system + prompt.turns)


def summarise(prompt: ModelInput) -> Json:
    text = "\n".join(prompt.turns).rsplit("</conversation>", 1)[0]  # what follows is the relay's own request
    sentences = _distinct(SENTENCE.findall(text))
    markers = _distinct(MARKER.findall(text))
    progress = [sentence for sentence in sentences if PROGRESS.search(sentence)] or sentences
    return {
        "summary": " ".join(markers + sentences[:1]) or text[:200],
        "keyDecisions": [sentence for sentence in sentences if DECISION.search(sentence)][:4],
        "taskProgress": " ".join(progress[-1:]),
        "activeEntities": _distinct(FILE.findall(text))[-6:],
    }


def _distinct(found: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(found))
