"""Fences for text that must be shown byte for byte, and so cannot be escaped."""

import hashlib
import re


def fence(tag: str, text: str, attributes: str = "") -> str:
    """Where `text` holds the closing tag, the tag gains a digest of `text`, which `text` cannot also hold."""
    if re.search(rf"<\s{{0,8}}/\s{{0,8}}{tag}", text, re.I):
        tag += "-" + hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:16]
    return f"<{tag}{attributes}>\n{text}\n</{tag}>"
