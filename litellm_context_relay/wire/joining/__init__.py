"""Makes one reply out of several rounds with a model, which a recall or a broken stream has made necessary."""

from litellm_context_relay.core.records import Api
from litellm_context_relay.wire.joining.chat import ChatJoiner
from litellm_context_relay.wire.joining.joiner import HIDDEN_TOOL, Joiner, Round
from litellm_context_relay.wire.joining.messages import MessagesJoiner
from litellm_context_relay.wire.joining.replies import is_in_hidden_call, joined_reply
from litellm_context_relay.wire.joining.responses import ResponsesJoiner
from litellm_context_relay.wire.joining.seam import Seam

__all__ = ["HIDDEN_TOOL", "Joiner", "Round", "Seam", "is_in_hidden_call", "joined_reply", "joiner_for"]

_JOINERS: dict[Api, type[Joiner]] = {"chat": ChatJoiner, "responses": ResponsesJoiner, "messages": MessagesJoiner}


def joiner_for(api: Api, notice: str = "") -> Joiner:
    return _JOINERS[api](notice)
