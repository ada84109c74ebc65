"""`redis` is an empty store, once embedded and once on a real server.

It works under `asyncio.run` and in tests marked `pytest.mark.anyio`.
"""

import pytest

from litellm_context_relay.store.connect import connect
from litellm_context_relay.store.keys import Keys
from tests.support.redis_servers import RedisServer


@pytest.fixture(scope="session")
def redis_server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(params=["embedded", "redis"])
def redis(request):
    """Its connections close with the test's event loop."""
    if request.param == "embedded":
        return connect(None, None)
    server = request.getfixturevalue("redis_server")
    server.client.flushall()
    return connect(server.url, None)


@pytest.fixture
def keys():
    return Keys("context_relay")
