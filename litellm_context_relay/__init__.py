"""Keep a long conversation alive across provider accounts, inside a LiteLLM proxy."""

from importlib import import_module

__all__ = ["handler"]

handler: object
"""The callback that a proxy config names: `callbacks: [litellm_context_relay.handler]`."""


def __getattr__(name: str) -> object:
    # Importing LiteLLM takes seconds, and the command must not pay for it.
    if name == "handler":
        return import_module("litellm_context_relay.proxy").load_plugin()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
