"""The size of a request: what the provider last reported for this history, plus a count of what is new."""

from dataclasses import dataclass
from itertools import chain

from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.sessions.thread import Anchor
from litellm_context_relay.wire import Conversation


@dataclass(frozen=True, slots=True)
class Estimate:
    """The size of one request, in our tokens and in the provider's."""

    counted: int
    """Our own count of the whole request."""
    anchor: Anchor
    media: int = 0
    """The part of `counted` that is our guess at pictures, files and sounds."""

    @property
    def tokens(self) -> int:
        return max(self.counted + self.anchor.offset, 1)

    @property
    def guessed(self) -> int:
        """The part of `tokens` that is for pictures, files and sounds which no provider has counted yet."""
        return max(self.media - self.anchor.measured, 0)

    def reported(self, tokens: int) -> Anchor:
        """The anchor for the next turn, when the provider counted `tokens` for this uncompacted request."""
        return self.anchor.model_copy(update={"offset": tokens - self.counted, "measured": self.media})


async def estimate(conv: Conversation, before: Anchor | None, tokens: TokenCounter) -> Estimate:
    # The last item stays out of the anchor, because clients amend it.
    settled, media = max(len(conv.items) - 1, conv.lead), conv.media_tokens
    if before is None or not _still_holds(before, conv, settled):
        before = Anchor(count=conv.lead, prefix="", counted=0)
    await tokens.warm(chain(conv.fixed, conv.texts(0, conv.lead), conv.texts(before.count)))
    history = before.counted + conv.size(tokens, before.count, settled)
    rest = sum(map(tokens.count, conv.fixed)) + conv.size(tokens, 0, conv.lead) + conv.size(tokens, settled)
    anchor = Anchor(
        count=settled, prefix=conv.prefix(settled), counted=history, offset=before.offset, measured=before.measured
    )
    return Estimate(history + rest, anchor, media)


def _still_holds(anchor: Anchor, conv: Conversation, settled: int) -> bool:
    if anchor.count > settled or conv.prefix(anchor.count) != anchor.prefix or conv.media_tokens < anchor.measured:
        return False
    # A first turn leaves no messages to compare, so only what it showed of its attachments is worth the risk.
    return anchor.count > conv.lead or (anchor.count == conv.lead and anchor.measured > 0 and conv.has_history)
