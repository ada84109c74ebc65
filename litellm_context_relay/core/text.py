"""Text as bytes."""


def utf8(text: str) -> bytes:
    """JSON can hold half of a surrogate pair, as where a client has cut an emoji in two. `str.encode` refuses that."""
    return text.encode("utf-8", "surrogatepass")


def sendable(text: str) -> str:
    """Without halves of surrogate pairs, which the providers' SDKs refuse to send.

    It is for text that we have unescaped and add to a request. The client's own text is never changed.
    """
    return text.encode(errors="replace").decode()
