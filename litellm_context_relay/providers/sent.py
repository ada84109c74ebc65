"""What an error is read against: the request that it answers. Errors often repeat parts of it."""

import re
import string
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from litellm_context_relay.config.error_rules import ErrorRule
from litellm_context_relay.wire.values import strings_in

LONGEST_MESSAGE = 300
"""Of an error as operators see it, in characters."""

_PROMPT_FIELDS = ("tools", "system", "instructions", "messages", "input")
_UNSPOKEN_FIELDS = frozenset({"type", "role", "id", "status", "signature", "encrypted_content", "data", "image_url"})
_MOST_PROMPT = 2_000_000
"""So many characters of a prompt are searched, newest first."""
_SHORTEST_QUOTE = 8
_QUOTED_WORDS = 5
_CUT = "[...]"
_IN_QUOTES = re.compile(r"""(?<!\w)(['"`])(.{8,}?)(?:\1(?!\w)|$)""")
_ORDINARY_WORD = re.compile(r"[A-Za-z][a-z_]*")
"""A word of prose, or the name of a parameter."""
_CREDENTIAL = re.compile(
    r"""
      (?<=://)[^/\s@]+(?=@)                                        # a URL's user and password
    | (?<=\?)[\w-]+=\S+                                            # a URL's query
    | \b(?:bearer|basic)\s+\S*[\d_=.-]\S+
    | (?<![a-z])(?:api[\s_-]?key|token|secret|password|authorization)(?:\sprovided)?['"]?\s?[:=]\s?\S+
    | \b(?:sk|pk|rk|gsk|csk|xai|hf|gh[opsu]|nvapi)[-_][\w*.-]+
    | \b(?:AKIA|ASIA)[A-Z0-9]{12,}
    | (?<![\w+/=])(?=[\w+/=]*\d)[\w+/=-]*?[a-z0-9]{20}[\w+/=.-]*     # any long, opaque string
    """,
    re.VERBOSE | re.IGNORECASE,
)


@dataclass(frozen=True)
class Sent:
    """One attempt's request, the credentials that went with it, and the operator's rules for its errors."""

    body: Mapping[str, object] = field(default_factory=dict, repr=False)
    secrets: tuple[object, ...] = field(default=(), repr=False)
    rules: tuple[ErrorRule, ...] = ()

    @cached_property
    def _texts(self) -> list[str]:
        texts, room = [], _MOST_PROMPT
        for text in strings_in([self.body.get(name) for name in _PROMPT_FIELDS], _UNSPOKEN_FIELDS):
            texts.append(" ".join(text[:room].lower().split()))
            room -= len(text)
            if room <= 0:
                break
        return texts

    @cached_property
    def _prompt(self) -> str:
        return "\n".join(self._texts)

    def holds(self, words: str) -> bool:
        """Whether the prompt has these words, whatever their letter case and spacing."""
        return " ".join(words.lower().split()) in self._prompt

    def is_quoted_by(self, message: str, start: int, end: int) -> bool:
        """Whether `message[start:end]` is part of a quotation from the prompt.

        Not if the message's opening is in the prompt too: then someone has pasted an earlier error.
        """
        words = message[start:end]
        if not self.holds(words) or self.holds(message[:end]):
            return False
        whole_text = any(words in text and text in message for text in self._texts)
        return whole_text or self.holds(message[start : end + 30].rstrip(" .'\")"))

    def without_private_text(self, line: str) -> str:
        """`line` without credentials, and without what it quotes of the prompt."""
        for secret in self.secrets:
            if isinstance(secret, str) and len(secret) > 3:
                line = line.replace(secret, _CUT)
        line = _CREDENTIAL.sub(_CUT, line[: 2 * LONGEST_MESSAGE])
        line = _IN_QUOTES.sub(lambda quote: _CUT if self.holds(quote[2].rstrip(".")) else quote[0], line)
        lower = line.lower()
        for text in self._texts:
            if len(text) >= _SHORTEST_QUOTE and text in lower:
                line = re.sub(re.escape(text), _CUT, line, flags=re.IGNORECASE)
        return self._without_quoted_runs(line.split())

    def _is_telling(self, word: str) -> bool:
        """Whether one word alone gives away part of the prompt, as a path, an address or a number does."""
        return len(word) >= _SHORTEST_QUOTE and not _ORDINARY_WORD.fullmatch(word) and self.holds(word)

    def _without_quoted_runs(self, words: list[str]) -> str:
        quoted = {at for at, word in enumerate(words) if self._is_telling(word.strip(string.punctuation))}
        for start in range(len(words) - _QUOTED_WORDS + 1):
            if self.holds(" ".join(words[start : start + _QUOTED_WORDS]).strip(".,'\"")):
                quoted.update(range(start, start + _QUOTED_WORDS))
        kept = (_CUT if at in quoted else word for at, word in enumerate(words) if not {at - 1, at} <= quoted)
        return " ".join(kept)


UNKNOWN = Sent()


def describe_error(text: str, sent: Sent = UNKNOWN) -> str:
    """An error's text as one short, printable line. It is stored and shown to others, so nothing private stays."""
    printable = "".join(char if char.isprintable() else " " for char in text[: 10 * LONGEST_MESSAGE])
    line = sent.without_private_text(" ".join(printable.split()))
    return line if len(line) <= LONGEST_MESSAGE else line[: LONGEST_MESSAGE - 3] + "..."
