"""Makes one reply out of several rounds with a model, and hides the tool whose calls led from each to the next."""

from litellm_context_relay.core.records import Api
from litellm_context_relay.wire.joining.chat import ChatJoiner
from litellm_context_relay.wire.joining.joiner import HIDDEN_TOOL, Joiner, Round
from litellm_context_relay.wire.joining.messages import MessagesJoiner
from litellm_context_relay.wire.joining.replies import is_in_hidden_call, joined_reply, spoiled_blobs
from litellm_context_relay.wire.joining.responses import ResponsesJoiner

__all__ = ["HIDDEN_TOOL", "Joiner", "Round", "is_in_hidden_call", "joined_reply", "joiner_for", "spoiled_blobs"]

_JOINERS: dict[Api, type[Joiner]] = {"chat": ChatJoiner, "responses": ResponsesJoiner, "messages": MessagesJoiner}


def joiner_for(api: Api) -> Joiner:
    return _JOINERS[api]()
