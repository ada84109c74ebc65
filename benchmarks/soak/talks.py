"""The conversations, and the verdict on each reply."""

import asyncio
import itertools
import random
from contextlib import suppress
from dataclasses import dataclass

from benchmarks.soak.client import PATHS, request_body, request_headers, send
from benchmarks.soak.findings import RECORDS, Check, now
from benchmarks.soak.stage import rest
from benchmarks.soak.witness import MARK, Dossier, answer_to
from benchmarks.transcripts import Step, ToolUse, items_of

KEYS = ("sk-soak-0", "sk-soak-1", "sk-soak-2", "sk-soak-3")
_WORDS = ("the", "value", "is", "read", "before", "we", "check", "that", "each", "test", "still", "passes")
_OPENING = (Step("user", "Hello."), Step("assistant", "Hello. What shall we work on?"))
_THINKING, _QUICK = (5, 25), (0.05, 0.5)
"""Seconds between turns. A third are quick, as an agent's are, and so meet the last turn's background work."""
_LEAVES = 0.04


@dataclass(frozen=True)
class Manner:
    api: str
    combo: str
    key: str
    session: str | None
    stream: bool = False
    chain: bool = False
    large: bool = False


def prose(rng, words):
    return " ".join(rng.choices(_WORDS, k=words))


class Talk:
    def __init__(self, stage, manner, rng, *, on_stock=False):
        self.manner, self._stage, self._rng, self._on_stock = manner, stage, rng, on_stock
        self.dossier = Dossier(has_id=bool(manner.session), large=manner.large)
        self._number, self._began = len(stage.provider.dossiers), now()
        stage.provider.dossiers.append(self.dossier)
        self._steps, self._asked = list(_OPENING), []
        self._previous = self._owner = None
        for _ in range(rng.randrange(2, 5) if manner.large else 0):
            self._steps += [*self._compose(), Step("assistant", "That is done.")]

    async def turn(self, worker, *, leave=False):
        """False if the conversation cannot go on. After any other failure, the next turn sends the same again."""
        manner, findings = self.manner, self._stage.findings
        self._asked = self._asked or self._compose()
        self.dossier.stream_broken, began = False, now()
        headers = request_headers(manner.key, manner.session)
        asking = send(self._stage.http, worker.url, manner.api, self._body(), headers, leave_at_content=leave)
        if leave:
            findings.faults["clients disconnect"] += not self._on_stock
            with suppress(TimeoutError):
                await asyncio.wait_for(asking, self._rng.uniform(0.02, 0.5))
            return True
        reply = await asking
        self._note(reply, began)
        if reply.finished and not reply.error and reply.text == answer_to(self.dossier.marks[-1]):
            self._steps += [*self._asked, Step("assistant", reply.text)]
            self._asked, self._owner = [], reply.headers.get("x-context-relay-account")
            self._previous = reply.id if manner.chain else None
            return True
        if excuse := self._excuse(reply, worker, began):
            findings.excused[excuse] += 1
        else:
            told = {name: value for name, value in reply.headers.items() if name.startswith("x-context-relay")}
            where = f"{self.dossier.marks[-1]} after {now() - began:.1f} s, port {worker.port}, {manner}"
            findings.fail(Check.SERVED, f"{where}: {reply.status} {reply.text!r} {reply.error[:400]} {told}")
        return not manner.chain

    def _compose(self):
        """A message of the user. In a large conversation it may come with a file that a tool has read."""
        rng, marks = self._rng, self.dossier.marks
        marks.append(mark := f"TALK-{self._number}x{len(marks)}")
        if not self.manner.large:
            return [Step("user", f"About {mark}: {prose(rng, rng.randrange(10, 150))}")]
        if rng.random() < 0.6:
            return [Step("user", f"About {mark}: {prose(rng, 2500)}")]
        read = ToolUse("read", {"path": f"src/part{len(marks)}.py"}, f"{mark} {prose(rng, 2500)} {mark}")
        return [Step("user", f"About {mark}: read the next file."), Step("assistant", "", (read,))]

    def _body(self):
        manner, steps = self.manner, self._asked if self._previous else self._steps + self._asked
        items = [item for number, step in enumerate(steps) for item in items_of(manner.api, step, number)]
        body = request_body(manner.api, manner.combo, items, manner.stream)
        return body | ({"previous_response_id": self._previous} if self._previous else {})

    def _note(self, reply, began):
        findings = self._stage.findings
        findings.seen["requests to stock" if self._on_stock else "requests"] += 1
        if self._previous and not self._on_stock:
            findings.seen["requests that continue a chain"] += 1
        findings.seen.update(action for action in reply.actions if action != "none")
        if "degraded" in reply.actions and not findings.troubled(RECORDS, began):
            findings.seen["degraded while Redis had no fault"] += 1
        if others := set(MARK.findall(reply.text + reply.error)) - {str(self._number)}:
            findings.fail(Check.PRIVATE, f"conversation {self._number} was answered with text of {sorted(others)}")
        if "fault in the relay" in reply.headers.get("x-context-relay-reason", ""):
            findings.fail(Check.LOG, f"{self.dossier.marks[-1]}: {reply.headers['x-context-relay-reason']}")

    def _excuse(self, reply, worker, began):
        troubled = self._stage.findings.troubled
        if reply.text and self.dossier.stream_broken:
            return "streams that the provider broke after content"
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
        manner = Manner(api, api, KEYS[key], session, rng.random() < 0.5, chain, not chain and rng.random() < 0.12)
        talk = Talk(stage, manner, rng, on_stock=on_stock)
        for _ in range(rng.randrange(4, 16)):
            async with gate:
                if stop.is_set():
                    return
                worker = stage.stock if on_stock else stage.workers[int(rng.random() * len(stage.workers))]
                goes_on = await talk.turn(worker, leave=rng.random() < _LEAVES)
            await rest(rng.uniform(*(_QUICK if rng.random() < 1 / 3 else _THINKING)), stop)
            if not goes_on:
                break
