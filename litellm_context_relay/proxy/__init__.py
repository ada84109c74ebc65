"""The adapter to LiteLLM: the only code that imports it."""

from litellm_context_relay.proxy import releases


def load_plugin() -> object:
    """The callback, installed. Raises ConfigError if LiteLLM lacks a name that we import or patch."""
    try:
        from litellm_context_relay.proxy.startup import plugin

        return plugin.load()
    except ImportError as error:
        if (error.name or "").partition(".")[0] != "litellm":
            raise
        raise releases.unsupported(str(error)) from None
