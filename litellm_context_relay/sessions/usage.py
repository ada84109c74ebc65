"""What the input tokens that a provider reports say about the size of the request."""

from enum import Enum, auto

from litellm_context_relay.wire import Conversation, Reply

_FAR_BELOW = 0.6
"""No tokenizer is so much leaner than ours that it counts less than this share of what we do."""
_SMALLEST_WINDOW = 1000


class Usage(Enum):
    """How far reported usage can be believed."""

    SOUND = auto()
    TOO_LOW = auto()
    """Far below our own count. The server cut the prompt, or leaves something out, such as cached tokens."""
    UNKNOWN = auto()
    """There is none, or it is not the size of this request."""


def judge_usage(sent: Conversation, counted: int, reply: Reply) -> Usage:
    """`counted` is our own count of `sent`."""
    if not reply.input_tokens or reply.usage_is_summed:
        return Usage.UNKNOWN
    if counted < _SMALLEST_WINDOW or reply.input_tokens >= counted * _FAR_BELOW:
        return Usage.SOUND
    if sent.asks_for_truncation or reply.input_tokens >= (counted - _uncertain_tokens(sent)) * _FAR_BELOW:
        return Usage.SOUND
    return Usage.TOO_LOW


def was_truncated(sent: Conversation, counted: int, reply: Reply, most_read: int) -> bool:
    """Whether the server cut the prompt in silence. `most_read` is the most that it has reported for this session."""
    if judge_usage(sent, counted, reply) is not Usage.TOO_LOW:
        return False
    # A server that cuts reports about the same on every turn. One that leaves cached tokens out reports far less.
    is_steady = (reply.input_tokens or 0) >= max(most_read * 0.4, _SMALLEST_WINDOW)
    return is_steady and most_read < counted * _FAR_BELOW


def _uncertain_tokens(conv: Conversation) -> int:
    """An upper bound for attachments and earlier thinking, which a provider may count far lower or not at all."""
    return sum(len(item.extra) + sum(each.tokens for each in item.attachments) for item in conv.items)
