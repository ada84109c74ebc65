"""What we know about providers: how they report quota and errors, what they refuse, and how ChatGPT signs in."""

from litellm_context_relay.providers.chatgpt.quota import read_codex_event, read_codex_usage
from litellm_context_relay.providers.failures import classify, classify_exception
from litellm_context_relay.providers.quota import read_quota

__all__ = ["classify", "classify_exception", "read_codex_event", "read_codex_usage", "read_quota"]
