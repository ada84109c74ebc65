"""A summary model for tests, and plain conversations for it to read."""

import asyncio
import json
import random
import re

from benchmarks.transcripts import Step, ToolUse, body_of, items_of
from litellm_context_relay.core.errors import SummaryFailed
from litellm_context_relay.core.records import Failure, Fault
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.summary.model import Answer
from litellm_context_relay.wire import read

PLAIN_WORDS = ("we", "look", "at", "this", "part", "and", "then", "try", "one", "more", "thing", "with", "care")


class EchoModel:
    """Its summary repeats every FACT- word that it was shown. `script` gives the first answers or errors."""

    def __init__(self, window=200_000, *, name="echo", script=(), real_window=None, slots=None, gate=None):
        self.name, self.window, self.script = name, window, list(script)
        self.real_window, self.slots, self.gate = real_window or window, slots, gate
        self.prompts, self.running, self.most_running, self.refusals = [], 0, 0, 0

    def affords(self, calls, tokens):
        return True

    async def ask(self, prompt):
        if self.slots and self.running >= self.slots:
            self.refusals += 1
            raise SummaryFailed("throttled", Failure(Fault.RATE_LIMIT, 429))
        if self.real_window and load_tokens().count(prompt.system + prompt.text) > self.real_window:
            self.refusals += 1
            raise SummaryFailed("too long", Failure(Fault.OVERFLOW, 400))
        self.prompts.append(prompt)
        self.running += 1
        self.most_running = max(self.most_running, self.running)
        try:
            await asyncio.wait_for(self.gate.wait() if self.gate else asyncio.sleep(0.005), prompt.timeout)
        finally:
            self.running -= 1
        if not self.script:
            return Answer(
                json.dumps({"summary": " ".join(["Seen:", *facts_in(prompt.text)]), "activeEntities": ["own"]})
            )
        if isinstance(answer := self.script.pop(0), Exception):
            raise answer
        return answer


def facts_in(text):
    return list(dict.fromkeys(re.findall(r"FACT-\w+", text)))


def words(count, seed=0):
    """About `count` tokens."""
    return " ".join(random.Random(seed).choices(PLAIN_WORDS, k=count))


def rounds(count, *, first=0, prose=400, output=0):
    """Round n has a fact in the middle of the assistant's prose, and with `output` a call of an unknown tool."""
    steps = []
    for n in range(first, first + count):
        steps.append(Step("user", f"Please do part {n}."))
        if output:
            steps.append(Step("assistant", "", (ToolUse("inspect", {"path": f"src/part_{n}.py"}, words(output, n)),)))
        steps.append(Step("assistant", f"{words(prose // 2, n)} FACT-{n}x {words(prose // 2, -n)}"))
    return steps


def conversation(api, steps, say=None, system="Be careful."):
    steps = [*steps, Step("user", say)] if say else steps
    items = [item for number, step in enumerate(steps) for item in items_of(api, step, number)]
    if api == "chat":
        return read(api, body_of(api, [{"role": "system", "content": system}, *items]))
    return read(api, body_of(api, items) | {"system" if api == "messages" else "instructions": system})


def in_view(conv):
    return "\n".join([*conv.fixed, *conv.texts()])
