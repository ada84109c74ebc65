"""Short, stable names for texts that are too long or too private to store."""

import hashlib

from litellm_context_relay.core.text import utf8


def digest(text: str, length: int = 24) -> str:
    return hashlib.sha256(utf8(text)).hexdigest()[:length]
