"""Text as bytes."""


def utf8(text: str) -> bytes:
    """JSON can hold half of a surrogate pair, as where a client has cut an emoji in two. `str.encode` refuses that."""
    return text.encode("utf-8", "surrogatepass")
