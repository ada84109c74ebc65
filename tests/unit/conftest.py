import pytest

from tests.support.fake_upstream import Pool


@pytest.fixture
def pool_class():
    return Pool


@pytest.fixture
async def make_pool(pool_class):
    pools = []

    def make(**options):
        pools.append(pool_class(**options))
        return pools[-1]

    yield make
    for pool in pools:
        await pool.close()
