"""The demo must notice when the relay has not done its job."""

import pytest

from litellm_context_relay.demo import story
from litellm_context_relay.demo.acts import Demo, DemoFailed
from litellm_context_relay.demo.client import RelayHeaders
from litellm_context_relay.demo.screen import DemoScreen
from litellm_context_relay.demo.simulator.control import key_for
from tests.support.conversation import Conversation


class Forgetful:
    """Stands for a proxy that claims success, and sends one account nothing of what the user said."""

    def __init__(self, simulator, account):
        self._url, self._account = simulator.url, account

    def ask(self, _text):
        Conversation(self._url, key_for(self._account), "some-model").say("Hello.")
        return [RelayHeaders(self._account, frozenset({"switched", "handoff", "compacted"}), "")]


def test_a_handoff_that_never_arrived_fails_the_first_act(simulator):
    simulator.set(story.PERSONAL.id, used=0)
    with pytest.raises(DemoFailed, match="received no handoff"):
        Demo(Forgetful(simulator, story.PERSONAL.id), simulator, DemoScreen()).planned_handoff()


def test_lost_words_of_the_user_fail_the_second_act(simulator):
    with pytest.raises(DemoFailed, match="was not shown"):
        Demo(Forgetful(simulator, story.LOCAL.id), simulator, DemoScreen()).smaller_window()
