"""The simulated provider, extended to check every upstream request as it arrives."""

import asyncio
import json
import math
import re
from collections import Counter
from dataclasses import dataclass, field

from benchmarks.soak.findings import LOCKS, RECORDS, Check, now
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.demo.simulator.errors import ProviderError
from litellm_context_relay.demo.simulator.model import ModelOutput
from litellm_context_relay.demo.simulator.provider import Provider

MARK = re.compile(r"TALK-(\d+)x\d+")
"""A conversation's number and a turn's. The simulated summary model copies such words."""
_HANDOFF_THRESHOLD = 0.85
_OVERLAP = 0.25
"""Seconds. A call that a worker has given up can look open here for a moment after the next has come."""
_SUMMARY_SECONDS = 1
_CHAINS_KEPT = 5000


@dataclass
class Dossier:
    """What the provider knows of one conversation."""

    has_id: bool
    large: bool
    marks: list = field(default_factory=list)
    """Those of the history that the client is sending."""
    stream_broken: bool = False
    first_in_band: float = math.inf
    """No lock for a handoff can be older than this."""
    generating: dict = field(default_factory=dict)
    generations: int = 0


def answer_to(mark):
    return f"This is the answer to {mark}, which a stream sends in two pieces."


class Witness(Provider):
    def __init__(self, findings):
        super().__init__(load_tokens().count, _CHAINS_KEPT)
        self._findings = findings
        self.dossiers = []
        self.open_calls = []
        self.hits = Counter()
        """By account and what happened there: served, refused, faulted, or summary."""

    def note(self, call):
        self.open_calls = [*(other for other in self.open_calls if not other.ended), call]

    def admit(self, call):
        fault = super().admit(call)
        self.hits[call.account, "faulted"] += bool(fault and (call.body.get("stream") or fault in ("hang", "stall")))
        return fault

    def read(self, call):
        prompt = super().read(call)
        sent = json.dumps(call.body)
        if len(talks := set(MARK.findall(sent + call.text))) > 1:
            self._findings.fail(Check.PRIVATE, f"a request to {call.account} mixes conversations {sorted(talks)}")
        # A chain's stored history is not part of the request, and a summary call may quote an earlier handoff.
        if not call.summary and sent.count("<context_handoff>") > 1:
            self._findings.fail(Check.ONE_HANDOFF, f"to {call.account}, in conversation {sorted(talks)}")
        return prompt

    async def serve(self, call):
        try:
            served = await super().serve(call)
        except ProviderError:
            self.hits[call.account, "refused"] += 1
            raise
        if not call.summary and (dossier := self._dossier(call.text)):
            self.hits[call.account, "served"] += 1
            dossier.stream_broken |= bool(served.stream) and served.fault in ("cut", "late", "stall")
            if self.account(call.account).settings.used >= _HANDOFF_THRESHOLD:
                dossier.first_in_band = min(dossier.first_in_band, now())
        return served

    def _answer(self, account, prompt):
        marks, dossier = [found[0] for found in MARK.finditer(prompt.text)], self._dossier(prompt.text)
        if dossier is None:
            self._findings.fail(Check.WHOLE, f"a request to {account.name} has none of its messages")
            return ModelOutput(account.name, "Nothing was asked."), {}
        # The client may have left this turn and gone on, so only what came before it is looked for.
        earlier = dossier.marks[: dossier.marks.index(marks[-1])] if marks[-1] in dossier.marks else []
        if not dossier.large and (lost := [mark for mark in earlier if f"About {mark}:" not in prompt.text]):
            self._findings.fail(Check.WHOLE, f"{account.name} got {marks[-1]} without {lost}")
        return ModelOutput(account.name, answer_to(marks[-1])), {}

    async def _summary(self, call, prompt):
        self.hits[call.account, "summary"] += 1
        self._findings.seen["summary calls"] += 1
        dossier = self._dossier(call.text)
        if dossier is None or dossier.large:
            return await self._slow_summary(call, prompt)
        dossier.generations += 1
        dossier.generating[id(call)] = now()
        try:
            return await self._slow_summary(call, prompt)
        finally:
            began = dossier.generating.pop(id(call))
            if any(now() - max(began, other) > _OVERLAP for other in dossier.generating.values()):
                self._two_generations(dossier)

    async def _slow_summary(self, call, prompt):
        await asyncio.sleep(_SUMMARY_SECONDS)
        return await super()._summary(call, prompt)

    def _two_generations(self, dossier):
        findings = self._findings
        if findings.troubled(LOCKS, dossier.first_in_band):
            findings.excused["second generations, after a flush or restart of Redis took the lock"] += 1
        elif not dossier.has_id and findings.troubled(RECORDS, dossier.first_in_band):
            findings.excused["second generations, after Redis lost track of a session without an id"] += 1
        else:
            findings.fail(Check.ONE_GENERATION, f"at {dossier.marks[-1]}, {'with' if dossier.has_id else 'no'} id")

    def _dossier(self, text):
        talks = MARK.findall(text)
        return self.dossiers[int(talks[-1])] if talks else None
