from tests.support.fixtures import api, simulator, stream

__all__ = ["api", "simulator", "stream"]
