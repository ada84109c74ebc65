"""The simulated provider, extended to check every upstream request as it arrives."""

import asyncio
import json
import math
import re
from collections import Counter
from dataclasses import dataclass, field

from benchmarks.soak.client import RECALL_TOOL
from benchmarks.soak.findings import LOCKS, RECORDS, Check, now
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.demo.simulator.errors import ProviderError, throttled
from litellm_context_relay.demo.simulator.model import ModelOutput
from litellm_context_relay.demo.simulator.provider import Provider
from litellm_context_relay.demo.simulator.settings import ScriptedCall

MARK = re.compile(r"TALK-(\d+)x\d+")
"""A conversation's number and a turn's. The simulated summary model copies such words."""
_HANDOFF_THRESHOLD = 0.85
_OVERLAP = 0.25
"""Seconds. A call that a worker has given up can look open here for a moment after the next has come."""
_SUMMARY_SECONDS = 1
_FOREIGN_BLOB = re.compile("encrypted|signature", re.IGNORECASE)


@dataclass
class Observed:
    """What the provider knows of one conversation."""

    has_id: bool
    large: bool
    began: float = field(default_factory=now)
    marks: list = field(default_factory=list)
    """Those of the history that the client is sending."""
    breaks: int = 0
    """How often a stream has broken in the turn under way."""
    first_in_band: float = math.inf
    """No lock for a handoff can be older than this."""
    generating: dict = field(default_factory=dict)
    generations: int = 0


def answer_to(mark):
    return f"This is the answer to {mark}, which a stream sends in two pieces."


def detail_of(mark):
    """A line in the middle of a long message, which a compaction drops and only a recall brings back."""
    return f"{_subject_of(mark)} was moved to the cellar"


def _subject_of(mark):
    return f"crate{mark.removeprefix('TALK-')}"


def _turn_of(mark):
    return int(mark.rpartition("x")[2])


class Witness(Provider):
    def __init__(self, findings):
        super().__init__(load_tokens().count)
        self._findings = findings
        self.conversations = []
        self.open_calls = []
        self.hits = Counter()
        """By account and what happened there: served, refused, faulted, or summary."""
        self.summary_tokens = Counter()
        self.refilled_at = {}
        """The accounts whose `quota` is tokens a minute, which come back steadily, as an API key's do."""

    def note(self, call):
        self.open_calls = [*(other for other in self.open_calls if not other.ended), call]

    def admit(self, call):
        if call.account in self.refilled_at:
            self._throttle(call)
        fault = super().admit(call)
        self.hits[call.account, "faulted"] += bool(fault and (call.body.get("stream") or fault in ("hang", "stall")))
        return fault

    def _throttle(self, call):
        settings, before = self.account(call.account).settings, self.refilled_at[call.account]
        self.refilled_at[call.account] = now()
        settings.used = max(settings.used - (now() - before) / 60, 0)
        if (wait := (settings.used + call.tokens / settings.quota - 1) * 60) >= 0:
            error = throttled(call.api)
            error.headers["retry-after"] = str(math.ceil(wait))
            raise error

    def read(self, call):
        sent = json.dumps(call.body)
        try:
            prompt = super().read(call)
        except ProviderError as error:
            self._check_refusal(call, sent, error)
            raise
        if len(talks := set(MARK.findall(sent + call.text))) > 1:
            self._findings.fail(Check.PRIVATE, f"a request to {call.account} mixes conversations {sorted(talks)}")
        # A chain's stored history is not part of the request, and a summary call may quote an earlier handoff.
        if not call.summary and sent.count("<context_handoff>") > 1:
            self._findings.fail(Check.ONE_HANDOFF, f"to {call.account}, in conversation {sorted(talks)}")
        return prompt

    def _check_refusal(self, call, sent, error):
        if _FOREIGN_BLOB.search(str(error)) and (observed := self._observed(sent)):
            if self._findings.troubled(RECORDS, observed.began):
                self._findings.excused["foreign reasoning sent once, after Redis lost its owner"] += 1
            else:
                self._findings.fail(Check.BLOBS, f"{call.account}, at {observed.marks[-1]}: {error}")

    async def serve(self, call):
        try:
            served = await super().serve(call)
        except ProviderError:
            self.hits[call.account, "refused"] += 1
            raise
        if not call.summary and (observed := self._observed(call.text)):
            self.hits[call.account, "served"] += 1
            observed.breaks += bool(served.stream) and served.fault in ("cut", "late", "stall")
            if self.account(call.account).settings.used >= _HANDOFF_THRESHOLD:
                observed.first_in_band = min(observed.first_in_band, now())
        return served

    def _answer(self, account, prompt):
        marks, observed = [found[0] for found in MARK.finditer(prompt.text)], self._observed(prompt.text)
        if observed is None:
            self._findings.fail(Check.WHOLE, f"a request to {account.name} has none of its messages")
            return ModelOutput(account.name, "Nothing was asked."), {}
        # The client may have left this turn and gone on, so only what came before it is looked for.
        self._findings.seen["requests for the rest of an answer"] += "connection dropped" in prompt.text
        latest = max(marks, key=_turn_of)
        earlier = observed.marks[: _turn_of(latest)]
        if not observed.large and (lost := [mark for mark in earlier if f"About {mark}:" not in prompt.text]):
            self._findings.fail(Check.WHOLE, f"{account.name} got {latest} without {lost}")
        return self._recall(account, prompt, earlier, latest) or ModelOutput(account.name, answer_to(latest)), {}

    def _recall(self, account, prompt, earlier, latest):
        """On every other turn that allows it, the model first asks for a detail that it can no longer see."""
        tag = f"lookup{_turn_of(latest)}x"
        if asked := re.search(rf"crate(\d+x\d+) {tag}", prompt.text):
            self._findings.seen["recalls"] += 1
            if detail_of(f"TALK-{asked[1]}") not in prompt.text:
                self._findings.fail(Check.RECALL, f"at {latest}, {asked[0]!r} did not bring its line back")
        elif RECALL_TOOL in prompt.tool_names and prompt.may_call_tools and _turn_of(latest) % 2:
            for mark in earlier:
                if detail_of(mark) not in prompt.text:
                    call = ScriptedCall(name=RECALL_TOOL, arguments={"query": f"{_subject_of(mark)} {tag}"})
                    return ModelOutput(account.name, "", [call])
        return None

    async def _summary(self, call, prompt):
        self.hits[call.account, "summary"] += 1
        self.summary_tokens[call.account] += call.tokens
        self._findings.seen["summary calls"] += 1
        observed = self._observed(call.text)
        if observed is None or observed.large:
            return await self._slow_summary(call, prompt, _SUMMARY_SECONDS / 4)
        observed.generations += 1
        observed.generating[id(call)] = now()
        try:
            return await self._slow_summary(call, prompt, _SUMMARY_SECONDS)
        finally:
            began = observed.generating.pop(id(call))
            if any(now() - max(began, other) > _OVERLAP for other in observed.generating.values()):
                self._two_generations(observed)

    async def _slow_summary(self, call, prompt, seconds):
        await asyncio.sleep(seconds)
        return await super()._summary(call, prompt)

    def _two_generations(self, observed):
        findings = self._findings
        if findings.troubled(LOCKS, observed.first_in_band):
            findings.excused["second generations, after a flush or restart of Redis took the lock"] += 1
        elif not observed.has_id and findings.troubled(RECORDS, observed.first_in_band):
            findings.excused["second generations, after Redis lost track of a session without an id"] += 1
        else:
            findings.fail(Check.ONE_GENERATION, f"at {observed.marks[-1]}, {'with' if observed.has_id else 'no'} id")

    def _observed(self, text):
        talks = MARK.findall(text)
        return self.conversations[int(talks[-1])] if talks else None
