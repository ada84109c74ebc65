import os
import signal

import pytest

# Importing LiteLLM must fetch nothing.
os.environ.setdefault("LITELLM_LOCAL_MODEL_COST_MAP", "True")


def pytest_configure(config):
    # A run that is told to end still tears its fixtures down, and so stops its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    config.addinivalue_line("markers", "combo: the accounts and settings of the test's own combo (tests.support.rig)")
    config.addinivalue_line("markers", "proxy: a ProxySetup to use in place of the shared proxies (tests.support.rig)")


# These start proxies of their own, so they lose little by running beside the tests that share two.
APART = ("test_chatgpt", "test_demo", "test_routing_groups", "test_startup", "test_store_setups")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """`make test` runs two lanes of about the same length."""
    for item in items:
        shares_proxies = item.path.parent.name == "e2e" and not item.path.stem.startswith(APART)
        item.add_marker(pytest.mark.xdist_group("shared" if shares_proxies else "apart"))
