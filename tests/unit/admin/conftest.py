import pytest

from tests.support.operating import OperatedPool


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def make_pool():
    pools = []

    def make(**options):
        pools.append(OperatedPool(**options))
        return pools[-1]

    yield make
    for pool in pools:
        await pool.close()
