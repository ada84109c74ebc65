import os
import signal

# Importing LiteLLM must fetch nothing.
os.environ.setdefault("LITELLM_LOCAL_MODEL_COST_MAP", "True")


def pytest_configure(config):
    # A run that is told to end still tears its fixtures down, and so stops its servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    config.addinivalue_line("markers", "combo: the accounts and settings of the test's own combo (tests.support.rig)")
    config.addinivalue_line("markers", "proxy: a ProxySetup to use in place of the shared proxies (tests.support.rig)")
