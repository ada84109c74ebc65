import uuid

import pytest

from litellm_context_relay.demo.simulator.control import key_for
from tests.support.conversation import Conversation
from tests.support.fixtures import api, simulator, stream

__all__ = ["api", "simulator", "stream"]


@pytest.fixture
def name():
    """A simulated account of the test's own."""
    return f"{uuid.uuid4().hex}.a"


@pytest.fixture
def talk(simulator, name, api, stream):
    return Conversation(simulator.url, key_for(name), "some-model", api, stream)
