import pytest

from tests.clients.driving import Agent
from tests.clients.packages import installed
from tests.support.fixtures import fleets, rig, simulator, stream

__all__ = ["fleets", "rig", "simulator", "stream"]


@pytest.fixture
def agent(client, rig, tmp_path):
    return Agent(client, installed(client.program), rig, tmp_path)
