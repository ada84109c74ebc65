"""Starts the two proxies, and plays cases to both."""

import copy
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass

from benchmarks.differential.cases import Case
from benchmarks.differential.verdicts import RETRIED, Verdict, judge
from tests.support.conversation import Reply
from tests.support.fleet import Combo, Fleet, ProxySetup
from tests.support.rig import Rig

STOCK = ProxySetup({"litellm_settings": None, "callback_settings": None, "router_settings": None}, redis=False)
RELAY = ProxySetup()
MENDED = {"used": 0, "dialect": None, "error": None, "fault": None, "finish_reason": None, "times": None}
SEARCHED = "The search found it."
AT_ONCE = 12
"""Cases. Most of their time goes on stock LiteLLM's pauses between retries."""


@dataclass(frozen=True)
class Result:
    """What one proxy made of one turn."""

    reply: Reply
    calls: list

    @property
    def served(self):
        """A reply that is empty or cut short does not count, whatever ending it was given."""
        return self.reply.finished and bool(self.reply.account or self.reply.text == SEARCHED)

    def __str__(self):
        tried = " ".join(f"{call.account}{call.status}" for call in self.calls) or "no call"
        refusals = dict.fromkeys(f"\n    {call.account}: {call.refusal[:160]}" for call in self.calls if call.refusal)
        return f"{tried} -> {self.reply.status} {self.reply.error[:400] or self.reply.text}{''.join(refusals)}"


@dataclass(frozen=True)
class Comparison:
    case: Case
    turn: int
    stock: Result
    relay: Result
    verdict: Verdict

    def __str__(self):
        case, steps = self.case, self.case.steps[: self.turn + 1]
        shape = f"{case.api}, {'streamed' if case.stream else 'whole'}, {sorted(case.traits)}"
        lines = [f"case {case.seed}, turn {self.turn}: {self.verdict}; {shape}, sends {[s.sends for s in steps]}"]
        for name, account in case.accounts.items():
            troubles = [step.troubles[name].name for step in steps]
            lines.append(f"  {name}: {account.model}, declared {account.window}, {account.state}, {troubles}")
        return "\n".join([*lines, f"  stock: {self.stock}", f"  relay: {self.relay}"])


class Side:
    """One proxy's conversation in one case."""

    def __init__(self, case, rig):
        self._case, self.rig = case, rig
        for name, account in case.accounts.items():
            rig.set(name, **account.state)
        self._talk = rig.conversation()
        case.begin(self._talk)
        self._next = self._talk

    def play(self, number):
        """Sets the accounts for a turn, and sends it. It joins the history only with `keep`."""
        step = self._case.steps[number]
        for name, trouble in step.troubles.items():
            self.rig.set(name, **MENDED | trouble.settings)
        search = {"text": SEARCHED, "web_search": "retries", "needs_tools": True, "times": 20}
        self.rig.script(step.troubles, *([search] if step.web_search else []))
        return self.send(number)

    def send(self, number):
        self._next, before = copy.deepcopy(self._talk), len(self.rig.calls())
        self._case.add_turn(self._next, number)
        return Result(self._next.send(), self.rig.calls()[before:])

    def keep(self):
        self._talk = self._next


def play(case, stock, relay):
    """Yields a Comparison for each turn. Only a turn that both served stays, so that their histories are alike."""
    earlier = []
    for number in range(len(case.steps)):
        theirs, ours = stock.play(number), relay.play(number)
        verdict = judge(case, theirs, ours, earlier)
        earlier.append(ours.calls)
        if verdict in RETRIED and not any(_retry(relay, number, pause) for pause in RETRIED[verdict][: number + 1]):
            verdict = Verdict.LOST
        if theirs.served and ours.served:
            stock.keep()
            relay.keep()
        yield Comparison(case, number, theirs, ours, verdict)


def _retry(relay, number, pause):
    time.sleep(pause)
    return relay.send(number).served


def compare(cases, simulator, folder, settings=None):
    """The Comparisons of all the turns of `cases`. `settings` are the plugin's."""
    with ExitStack() as stack:
        rigs = {}
        for side, setup in (("stock", STOCK), ("relay", RELAY)):
            combos = [Combo(f"{side}{case.seed}", case.accounts, case.api, settings or {}, {}, {}) for case in cases]
            (folder / side).mkdir(exist_ok=True)
            fleet = Fleet(setup, combos, simulator.url, folder / side)
            stack.callback(fleet.stop)
            rigs[side] = [Rig(combo, fleet, simulator, c.api, c.stream) for combo, c in zip(combos, cases, strict=True)]
        for rig in (*rigs["stock"], *rigs["relay"]):
            stack.enter_context(closing(rig.http))
            rig.fleet.proxies[0].wait()

        def whole_case(case, stock, relay):
            return list(play(case, Side(case, stock), Side(case, relay)))

        with ThreadPoolExecutor(AT_ONCE) as pool:
            return [turn for turns in pool.map(whole_case, cases, rigs["stock"], rigs["relay"]) for turn in turns]
