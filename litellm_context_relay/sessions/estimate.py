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

    @property
    def tokens(self) -> int:
        return max(self.counted + self.anchor.offset, 1)

    def reported(self, tokens: int) -> Anchor:
        """The anchor for the next turn, when the provider counted `tokens` for this uncompacted request."""
        anchor = self.anchor
        return Anchor(count=anchor.count, prefix=anchor.prefix, counted=anchor.counted, offset=tokens - self.counted)


async def estimate(conv: Conversation, before: Anchor | None, tokens: TokenCounter) -> Estimate:
    # The last item stays out of the anchor, because clients amend it.
    settled = max(len(conv.items) - 1, conv.lead)
    if before is None or not conv.lead < before.count <= settled or conv.prefix(before.count) != before.prefix:
        before = Anchor(count=conv.lead, prefix="", counted=0)
    await tokens.warm(chain(conv.fixed, conv.texts(0, conv.lead), conv.texts(before.count)))
    history = before.counted + conv.size(tokens, before.count, settled)
    rest = sum(map(tokens.count, conv.fixed)) + conv.size(tokens, 0, conv.lead) + conv.size(tokens, settled)
    anchor = Anchor(count=settled, prefix=conv.prefix(settled), counted=history, offset=before.offset)
    return Estimate(history + rest, anchor)
