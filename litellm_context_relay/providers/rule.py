"""One row of the error table: the codes and wordings that mean a fault, and where each of them counts."""

import re
from dataclasses import dataclass

from litellm_context_relay.core.records import Fault
from litellm_context_relay.providers.parsed_error import ParsedError

_BLAME_THE_ACCOUNT = frozenset({Fault.SPENT, Fault.AUTH, Fault.RATE_LIMIT})
_ABOUT_THE_ACCOUNT = frozenset({401, 402, 429})


@dataclass(frozen=True, slots=True)
class Rule:
    fault: Fault
    codes: frozenset[str]
    """One that is only a number counts under `statuses` alone, since providers give the same numbers other meanings."""
    opening: re.Pattern[str] | None
    """Counts at the start of a message, whatever the status."""
    phrase: re.Pattern[str] | None
    """Counts anywhere in a message, but only under `statuses`."""
    statuses: frozenset[int | None]
    provider: str | None
    """The one provider whose codes these are, if they are not everyone's."""

    def has_code(self, reply: ParsedError, provider: str) -> bool:
        codes = self.codes & reply.codes if self.provider in (None, provider) else ()
        return any(reply.status in self.statuses or not code.isdigit() for code in codes)

    def has_words(self, reply: ParsedError) -> bool:
        patterns = (self.opening, self.phrase if reply.status in self.statuses else None)
        matches = (match for pattern in patterns if pattern for match in reply.find(pattern))
        if self.fault in _BLAME_THE_ACCOUNT and reply.status not in _ABOUT_THE_ACCOUNT:
            # These words are then the only evidence, and a caller must not be able to supply it.
            return any(not reply.sent.holds(match[0]) for match in matches)
        return any(matches)


def rule(
    fault: Fault,
    codes: str = "",
    *,
    openings: tuple[str, ...] = (),
    phrases: tuple[str, ...] = (),
    statuses: tuple[int | None, ...] = (),
    provider: str | None = None,
) -> Rule:
    """Compiles a row. `codes` are separated by spaces, and the patterns are in lower case."""
    opening = re.compile(rf"\A(?:{'|'.join(openings)})") if openings else None
    phrase = re.compile("|".join(phrases)) if phrases else None
    return Rule(fault, frozenset(codes.split()), opening, phrase, frozenset(statuses), provider)
