"""Key names: readable for plain ids, and impossible to forge with odd ones."""

import re
from urllib.parse import quote

from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.text import digest, utf8

_LONGEST = 200
_is_plain = re.compile(rf"[A-Za-z0-9_.~/@+=-]{{1,{_LONGEST}}}").fullmatch


class Keys:
    def __init__(self, prefix: str) -> None:
        self.prefix = ":".join(map(_escape, prefix.rstrip(":").split(":")))

    def key(self, kind: str, *parts: str, tag: str | None = None) -> str:
        """`prefix:kind:part:...`, or `prefix:kind:{tag}:part:...`. Keys with one tag share a cluster slot."""
        head = (self.prefix, kind) if tag is None else (self.prefix, kind, f"{{{_escape(tag)}}}")
        return ":".join((*head, *map(_escape, parts)))

    def scoped(self, kind: str, scope: Scope, *parts: str) -> str:
        """`prefix:kind:combo:{session}:caller:part:...`"""
        head = f"{self.prefix}:{kind}:{_escape(scope.combo)}:{{{_escape(scope.session)}}}:{_escape(scope.caller)}"
        return ":".join((head, *map(_escape, parts))) if parts else head

    def pattern(self, kind: str, *parts: str) -> str:
        """The SCAN pattern for every key that goes on from `prefix:kind:part:...`."""
        return f"{self.key(kind, *parts)}:*"


def _escape(part: str) -> str:
    """Text with no colon, brace, glob character or space. Different parts never give the same text."""
    if _is_plain(part):
        return part
    if len(part) <= _LONGEST and len(quoted := quote(utf8(part), safe="/@+=")) <= _LONGEST:
        return quoted or "%"  # Redis ignores an empty hash tag
    return f"#{digest(part, 32)}"
