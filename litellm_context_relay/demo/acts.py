"""The demo's two acts. Each line shown is read from the proxy's reply headers or from what the provider received."""

import re
import time
from collections.abc import Callable

from litellm_context_relay.demo import story
from litellm_context_relay.demo.client import TIMEOUT, CodingClient
from litellm_context_relay.demo.screen import DemoScreen
from litellm_context_relay.demo.simulator.control import Control
from litellm_context_relay.demo.simulator.provider import Call

HANDOFF = re.compile(r"<context_handoff>.*</context_handoff>", re.DOTALL)
ACTIONS = ("waited", "switched", "handoff", "compacted", "continued", "replayed")
HANDOFF_BAND = (0.85, 0.95)


class DemoFailed(Exception):
    """The conversation did not survive as the demo promises."""


def wait_for(condition: Callable[[], object], complaint: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        if time.monotonic() > deadline:
            raise DemoFailed(complaint)
        time.sleep(0.1)


class Demo:
    """Holds the conversation of `story`, shows each turn, and checks what the accounts received."""

    def __init__(self, client: CodingClient, provider: Control, screen: DemoScreen) -> None:
        self._client = client
        self._provider = provider
        self._screen = screen
        self._steps: list[story.Scene] = []
        self._seen = max((call.number for call in provider.calls()), default=0)
        self._summarised = False

    def planned_handoff(self) -> None:
        self._screen.act(f"Act 1: {story.WORK.id} runs low, and hands over before it runs out")
        calls = [call for step in story.FIRST_ACT for call in self._turn(step)]
        if refused := next((call for call in calls if call.refusal), None):
            raise DemoFailed(f"{refused.account} refused a request: {refused.refusal}")
        handoffs = [
            found[0] for call in calls if call.account == story.PERSONAL.id and (found := HANDOFF.search(call.system))
        ]
        if not handoffs:
            raise DemoFailed(f"{story.PERSONAL.id} received no handoff")
        self._screen.quote(f"added to the system text that {story.PERSONAL.id} received", handoffs[0])

    def smaller_window(self) -> None:
        self._screen.act("Act 2: other work spends both large accounts, and only a small window is left")
        for account in (story.WORK, story.PERSONAL):
            self._provider.set(account.id, used=1.0)
        last = [call for step in story.SECOND_ACT for call in self._turn(step)][-1]
        if last.account != story.LOCAL.id:
            raise DemoFailed(f"the last turn went to {last.account}, not to {story.LOCAL.id}")
        wanted = [text for step in self._steps for text in (step.ask, step.path)]
        if missing := [text for text in wanted if text not in last.text]:
            raise DemoFailed(f"{last.account} was not shown {missing[0]!r}")
        count = len(self._steps)
        self._screen.note(f'{last.account} still saw all {count} requests, all {count} file names and "{story.RULE}"')

    def _turn(self, step: story.Scene) -> list[Call]:
        """Plays one step and shows it. Gives the calls that reached the provider, summaries apart."""
        self._provider.script([account.id for account in story.ACCOUNTS], step.replies())
        replies = self._client.ask(step.ask)
        self._steps.append(step)
        actions = frozenset().union(*(reply.actions for reply in replies))
        if "degraded" in actions:
            raise DemoFailed("the proxy could not reach Redis, so it served the turn but could store no handoff")
        log = self._provider.calls(after=self._seen)
        self._seen = log[-1].number
        calls = [call for call in log if not call.summary]
        account = replies[-1].account
        state = self._provider.accounts()[account]
        used = state["used"] if state["quota"] else None
        shown = [action for action in ACTIONS if action in actions]
        self._screen.turn(len(self._steps), step.ask, account, used, calls[-1].tokens, shown)
        if refused := [f"{call.status} from {call.account}" for call in calls if call.refusal]:
            self._screen.note(f"{', '.join(refused)}: the client saw none of it")
        if "switched" in actions:
            self._screen.note(replies[-1].reason)
        if used is not None and HANDOFF_BAND[0] <= used < HANDOFF_BAND[1] and not self._summarised:
            self._await_summary(account)
        return calls

    def _await_summary(self, account: str) -> None:
        """Waits for the background handoff. With a person typing, it would be ready before the next message."""
        wait_for(
            lambda: any(call.summary and call.status == 200 for call in self._provider.calls(account)),
            f"{account} was never asked for a handoff",
        )
        self._summarised = True
        self._screen.note(f"past {HANDOFF_BAND[0]:.0%}: {account} wrote a handoff in the background")
