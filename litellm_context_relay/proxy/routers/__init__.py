"""What differs between LiteLLM's two Routers: the one written in Python, and the one with a Rust core."""

from litellm_context_relay.proxy import releases
from litellm_context_relay.proxy.routers.base import Router


def installed_router() -> type[Router]:
    """The view of the Router that this LiteLLM has. The other one's module cannot be imported."""
    if releases.has_rust_router():
        from litellm_context_relay.proxy.routers.rust.adapter import RustRouter

        return RustRouter
    from litellm_context_relay.proxy.routers.python import PythonRouter

    return PythonRouter
