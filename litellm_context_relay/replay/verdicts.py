from litellm_context_relay.replay.owned import owner_of

__all__ = ["owner_of"]
