import os

# Importing LiteLLM must fetch nothing.
os.environ.setdefault("LITELLM_LOCAL_MODEL_COST_MAP", "True")


def pytest_configure(config):
    config.addinivalue_line("markers", "combo: the accounts and settings of the test's own combo (tests.support.rig)")
    config.addinivalue_line("markers", "proxy: a ProxySetup to use in place of the shared proxies (tests.support.rig)")
