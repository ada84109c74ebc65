"""What we know about providers: how they report quota and errors, what they refuse, and how ChatGPT signs in."""

from litellm_context_relay.providers.chatgpt.quota import latest_quota
from litellm_context_relay.providers.failures import classify, classify_exception, classify_finish
from litellm_context_relay.providers.polls import usage_poll
from litellm_context_relay.providers.quota import read_quota
from litellm_context_relay.providers.sent import Sent, describe_error

__all__ = [
    "Sent",
    "classify",
    "classify_exception",
    "classify_finish",
    "describe_error",
    "latest_quota",
    "read_quota",
    "usage_poll",
]
