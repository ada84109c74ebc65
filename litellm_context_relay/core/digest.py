"""Short, stable names for texts that are too long or too private to store."""

import hashlib


def digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()[:24]
