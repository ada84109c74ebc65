from litellm_context_relay.proxy.patches.rows import wrap

__all__ = ["wrap"]
