import pytest

from tests.support.operating import OperatedPool


@pytest.fixture
def pool_class():
    return OperatedPool
