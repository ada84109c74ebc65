"""Takes the relay's notices to the user out of a history, so that no model reads or copies one."""

import re
from dataclasses import replace

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.conversation import Conversation
from litellm_context_relay.wire.values import mapping, string
from litellm_context_relay.wire.view import Reply

NOTICE_MARK = "[relay]"
NOTICE_ID = "msg_relay_notice_"
"""How the id of a notice begins on Responses, where it is an item of its own."""

_NOTICE = re.compile(rf"\A{re.escape(NOTICE_MARK)} .*\n{{0,2}}")


def _is_notice(item: Json) -> bool:
    return string(item.get("id")).startswith(NOTICE_ID)


def without_notice(reply: Reply) -> Reply:
    output = [item for item in reply.output if not _is_notice(item)]
    return replace(reply, output=output, text=[_NOTICE.sub("", "".join(reply.text))])


def without_notices(conv: Conversation) -> Conversation:
    """The request with each answer as the model gave it, which is `conv` itself if none opens with a notice."""
    marked = [item.role == "assistant" and item.text.startswith(NOTICE_MARK) for item in conv.items]
    if not (any(marked) or any(_is_notice(item.raw) for item in conv.items)):
        return conv
    raws = [_cleared(item.raw) if is_marked else item.raw for item, is_marked in zip(conv.items, marked, strict=True)]
    return conv.with_items([raw for raw in raws if raw and not _is_notice(raw)])


def _cleared(message: Json) -> Json:
    """Empty if the notice was all that the message held."""
    content = message.get("content")
    if isinstance(content, list):
        content = [rest for block in content if (rest := _cleared_block(block))]
    else:
        content = _NOTICE.sub("", string(content))
    return message | {"content": content or None} if content or message.get("tool_calls") else {}


def _cleared_block(block: object) -> object:
    if not (text := string(mapping(block).get("text"))).startswith(NOTICE_MARK):
        return block
    return (rest := _NOTICE.sub("", text)) and mapping(block) | {"text": rest}
