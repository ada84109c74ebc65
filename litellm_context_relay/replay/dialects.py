from litellm_context_relay.providers.dialects import keeps_responses, reads_compactions

__all__ = ["keeps_responses", "reads_compactions"]
