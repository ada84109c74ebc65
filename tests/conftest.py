import gc
import os
import signal

import pytest

from tests.support.fixtures import api, fake, fleets, issuer, rig, simulator, stream
from tests.support.fleet import setup_of, uses_rig

# A conftest that imports a fixture gets a copy of its own, so with one in each folder the proxies would start twice.
__all__ = ["api", "fake", "fleets", "issuer", "rig", "simulator", "stream"]

# Importing LiteLLM must fetch nothing.
os.environ.setdefault("LITELLM_LOCAL_MODEL_COST_MAP", "True")


def pytest_configure(config):
    # A run that is told to end still tears its fixtures down, and so stops its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # A shell's background job ignores Ctrl-C, and so would the commands to which tests send it.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    config.addinivalue_line("markers", "combo: the accounts and settings of the test's own combo (tests.support.rig)")
    config.addinivalue_line("markers", "crowded: the page shows the other tests' combos too (tests.support.page)")
    config.addinivalue_line("markers", "proxy: a ProxySetup to use in place of the shared proxies (tests.support.rig)")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keeps the garbage collector off the objects that importing LiteLLM and the SDKs makes, and rare afterwards."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(50_000, 20, 100)
        gc.enable()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Groups the tests for xdist, so that no proxy is started twice and a free worker can take any other file."""
    groups = {}
    for item in items:
        group = f"{item.path.parent.name}.{item.path.stem}"
        if uses_rig(item):
            group = groups.setdefault(setup_of(item), f"{group}.{len(groups)}")
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="module")
def anyio_backend():
    return "asyncio"
