"""Text as bytes, and as a short digest."""

import hashlib


def utf8(text: str) -> bytes:
    """JSON can hold half of a surrogate pair, as where a client has cut an emoji in two. `str.encode` refuses that."""
    return text.encode("utf-8", "surrogatepass")


def sendable(text: str) -> str:
    """Without halves of surrogate pairs, which the providers' SDKs refuse to send.

    It is for text that we have unescaped and add to a request. The client's own text is never changed.
    """
    return text.encode(errors="replace").decode()


def digest(text: str, length: int = 24) -> str:
    """A stable name for a text that is too long or too private to store."""
    return hashlib.sha256(utf8(text)).hexdigest()[:length]
