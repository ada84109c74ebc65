"""The conversations, and the verdict on each reply."""

import asyncio
import itertools
import random
from contextlib import suppress
from dataclasses import dataclass

from benchmarks.soak.client import PATHS, READ_TOOL, REASONING, request_body, request_headers, send
from benchmarks.soak.findings import RECORDS, Check, now
from benchmarks.soak.stage import rest
from benchmarks.soak.witness import MARK, Observed, answer_to, detail_of
from benchmarks.transcripts import Step, ToolUse, items_of

KEYS = ("sk-soak-0", "sk-soak-1", "sk-soak-2", "sk-soak-3")
_WORDS = ("the", "value", "is", "read", "before", "we", "check", "that", "each", "test", "still", "passes")
_OPENING = (Step("user", "Hello."), Step("assistant", "Hello. What shall we work on?"))
_THINKING, _QUICK = (5, 25), (0.05, 0.5)
"""Seconds between turns. A third are quick, as an agent's are, and so meet the last turn's background work."""
_LEAVES = 0.04
_MOST_RESUMES = 2


@dataclass(frozen=True)
class Traits:
    """How one conversation's client behaves."""

    api: str
    combo: str
    key: str
    session: str | None
    stream: bool = False
    chain: bool = False
    large: int = 0
    """For a conversation of long messages: how many it has before its first turn."""
    reasons: bool = False
    offers_tools: bool = False


def prose(rng, words):
    return " ".join(rng.choices(_WORDS, k=words))


class Conversation:
    def __init__(self, stage, traits, rng, *, on_stock=False):
        self.traits, self._stage, self._rng, self.on_stock = traits, stage, rng, on_stock
        self.observed = Observed(has_id=bool(traits.session), large=bool(traits.large))
        self._number, self._began = len(stage.provider.conversations), now()
        stage.provider.conversations.append(self.observed)
        self._step_numbers = itertools.count()
        self._history, self._asked = self._items(_OPENING), []
        self._previous = self._owner = None
        self._has_reasoning = False
        for _ in range(traits.large):
            self._history += self._items([*self._compose(), Step("assistant", "That is done.")])

    async def turn(self, worker, *, leave=False):
        """False if the conversation cannot go on. After any other failure, the next turn sends the same again."""
        traits, findings = self.traits, self._stage.findings
        self._asked = self._asked or self._items(self._compose())
        self.observed.breaks, began = 0, now()
        headers = request_headers(traits.key, traits.session)
        asking = send(self._stage.http, worker.url, traits.api, self._body(), headers, leave_at_content=leave)
        if leave:
            findings.faults["clients disconnect"] += not self.on_stock
            with suppress(TimeoutError):
                await asyncio.wait_for(asking, self._rng.uniform(0.02, 0.5))
            return True
        reply = await asking
        self._note(reply, began)
        if reply.finished and not reply.error and reply.text == answer_to(self.observed.marks[-1]):
            self._history += [*self._asked, *self._answer_items(reply)]
            self._has_reasoning |= bool(reply.reasoning)
            self._asked, self._owner = [], reply.headers.get("x-context-relay-account")
            self._previous = reply.id if traits.chain else None
            return True
        if excuse := self._excuse(reply, worker, began):
            findings.excused[excuse] += 1
        else:
            told = {name: value for name, value in reply.headers.items() if name.startswith("x-context-relay")}
            where = f"{self.observed.marks[-1]} after {now() - began:.1f} s, port {worker.port}, {traits}"
            findings.fail(Check.SERVED, f"{where}: {reply.status} {reply.text!r} {reply.error[:400]} {told}")
        return not traits.chain

    def _compose(self):
        """A message of the user. In a large conversation it may come with a file that a tool has read."""
        rng, marks = self._rng, self.observed.marks
        marks.append(mark := f"TALK-{self._number}x{len(marks)}")
        if not self.traits.large:
            return [Step("user", f"About {mark}: {prose(rng, rng.randrange(10, 150))}")]
        text = f"{prose(rng, 1250)}\n{detail_of(mark)}\n{prose(rng, 1250)}"
        if rng.random() < 0.6:
            return [Step("user", f"About {mark}: {text}")]
        read = ToolUse("read", {"path": f"src/part{len(marks)}.py"}, f"{mark} {text} {mark}")
        return [Step("user", f"About {mark}: read the next file."), Step("assistant", "", (read,))]

    def _items(self, steps):
        return [item for step in steps for item in items_of(self.traits.api, step, next(self._step_numbers))]

    def _answer_items(self, reply):
        if self.traits.api == "messages":
            return [{"role": "assistant", "content": [*reply.reasoning, {"type": "text", "text": reply.text}]}]
        return [*reply.reasoning, {"role": "assistant", "content": reply.text}]

    def _body(self):
        traits, items = self.traits, self._asked if self._previous else self._history + self._asked
        body = request_body(traits.api, traits.combo, items, traits.stream)
        body |= REASONING[traits.api] if traits.reasons else {}
        body |= {"tools": [READ_TOOL[traits.api]]} if traits.offers_tools else {}
        return body | ({"previous_response_id": self._previous} if self._previous else {})

    def _note(self, reply, began):
        findings = self._stage.findings
        findings.seen["requests to stock" if self.on_stock else "requests"] += 1
        if self._previous and not self.on_stock:
            findings.seen["requests that continue a chain"] += 1
        findings.seen["moves with reasoning"] += self._has_reasoning and "switched" in reply.actions
        findings.seen.update(action for action in reply.actions if action != "none")
        if "degraded" in reply.actions and not findings.troubled(RECORDS, began):
            findings.seen["degraded while Redis had no fault"] += 1
        if others := set(MARK.findall(reply.text + reply.error)) - {str(self._number)}:
            findings.fail(Check.PRIVATE, f"conversation {self._number} was answered with text of {sorted(others)}")
        if reply.shows_recall:
            findings.fail(Check.RECALL, f"the reply to {self.observed.marks[-1]} shows the tool")
        if "in the relay" in reply.headers.get("x-context-relay-reason", ""):
            findings.fail(Check.LOG, f"{self.observed.marks[-1]}: {reply.headers['x-context-relay-reason']}")

    def _excuse(self, reply, worker, began):
        troubled = self._stage.findings.troubled
        if self.observed.breaks > _MOST_RESUMES:
            return "streams that broke three times in one turn"
        if self.observed.breaks and self.traits.api == "responses" and troubled(RECORDS, began):
            return "streams on Responses that broke while Redis could not have stored the joined reply"
        if troubled(worker, began):
            return "requests to the killed worker"
        if self._previous and troubled(self._owner, began) and troubled(RECORDS, self._began):
            return "chains whose owner was in trouble while their history was not in Redis"
        return None


async def hold_seat(stage, seat, seed, stop, gate, *, on_stock=False):
    """One conversation after another. Neighbouring seats share a combo and session ids, each under its own key."""
    rng = random.Random(f"{seed} seat {seat}")
    group, key = divmod(seat, len(KEYS))
    api = list(PATHS)[group % len(PATHS)]
    await rest(rng.uniform(0, 10), stop)
    for count in itertools.count():
        chain = api == "responses" and rng.random() < 0.6
        session = f"s{group}-{count}" if rng.random() < 0.65 else None
        large = rng.randrange(2, 5) if not chain and rng.random() < 0.12 else 0
        reasons = api in REASONING and rng.random() < 0.4
        traits = Traits(api, api, KEYS[key], session, rng.random() < 0.5, chain, large, reasons, bool(large))
        talk = Conversation(stage, traits, rng, on_stock=on_stock)
        for _ in range(rng.randrange(4, 16)):
            async with gate:
                if stop.is_set():
                    return
                worker = stage.stock if on_stock else stage.workers[int(rng.random() * len(stage.workers))]
                goes_on = await talk.turn(worker, leave=rng.random() < _LEAVES)
            await rest(rng.uniform(*(_QUICK if rng.random() < 1 / 3 else _THINKING)), stop)
            if not goes_on:
                break
