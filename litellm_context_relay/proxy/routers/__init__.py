"""What differs between LiteLLM's two Routers: the one written in Python, and the one with a Rust core."""

from importlib import import_module

from litellm_context_relay.proxy import internals
from litellm_context_relay.proxy.routers import relied_on
from litellm_context_relay.proxy.routers.seam import Router


def installed() -> type[Router]:
    """The adapter for the Router that is present. Raises ConfigError if LiteLLM lacks something that we rely on."""
    internals.check(relied_on.RUST if relied_on.has_rust_core() else relied_on.python())
    adapter: type[Router] = import_module(f"{__name__}.{'rust' if relied_on.has_rust_core() else 'python'}").Adapter
    return adapter
