from tests.support.fixtures import api, fleets, rig, simulator, stream

__all__ = ["api", "fleets", "rig", "simulator", "stream"]
