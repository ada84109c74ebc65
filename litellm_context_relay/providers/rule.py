"""One row of the error table: the codes and wordings that mean a fault, and where each of them counts."""

import re

from litellm_context_relay.core.records import Fault
from litellm_context_relay.providers.parsed_error import ParsedError

_BLAME_THE_ACCOUNT = frozenset({Fault.SPENT, Fault.AUTH, Fault.RATE_LIMIT})
_ABOUT_THE_ACCOUNT = frozenset({401, 402, 429})


class Rule:
    def __init__(
        self,
        fault: Fault,
        codes: str = "",
        *,
        openings: tuple[str, ...] = (),
        phrases: tuple[str, ...] = (),
        statuses: tuple[int | None, ...] = (),
        provider: str | None = None,
    ) -> None:
        """`codes` are separated by spaces. If they are one provider's alone, `provider` names it.

        The patterns are in lower case. `openings` count at the start of a message, whatever the status. `phrases`
        count anywhere in it, but only under `statuses`. So does a code that is only a number, since providers give
        the same numbers other meanings.
        """
        self.fault, self.codes, self.statuses, self.provider = fault, frozenset(codes.split()), statuses, provider
        self.opening = re.compile(rf"\A(?:{'|'.join(openings)})") if openings else None
        self.phrase = re.compile("|".join(phrases)) if phrases else None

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
