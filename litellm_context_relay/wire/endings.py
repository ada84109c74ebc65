"""How a provider's reply ended, read from its own bytes.

LiteLLM gives a normal end to a stream that had none, and turns finish reasons that it does not know into `stop`. These
patterns see what it hides, in the formats of OpenAI, Anthropic and Gemini. None can match inside an answer's text,
where JSON escapes every quote and line break.
"""

import re

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.sse import EventParser, is_error, parse_json
from litellm_context_relay.wire.values import objects

_TYPE = rb'"type": ?"'
_REASON = rb'"(?:(?:native_)?finish_reason|finishReason|stop_reason|stopReason)": ?"([^"]{1,80})"'
_UNDER_WAY = re.compile(
    rb'"(?:choices|candidates)": ?\[|%b(?:message_start|content_block_delta|response\.(?:created|output_text\.delta))"'
    % _TYPE
)
_ENDING = re.compile(
    rb'%b|\ndata: ?(?:\[DONE\]|\{"error")|%b(?:message_stop|error|response\.(?:completed|done|incomplete|failed))"'
    % (_REASON, _TYPE)
)
_CONTENT = re.compile(
    rb'"(?:content|text|refusal|thinking|reasoning|reasoning_content|name|arguments|data|url)": ?"[^"]'
)
_FINISH_REASON = re.compile(_REASON)


def has_ending(stream: bytes) -> bool:
    return bool(_ENDING.search(stream))


def stops_short(stream: bytes) -> bool:
    """Whether these last bytes of a stream are in a format that we know, and lack its ending."""
    return not has_ending(stream) and bool(_UNDER_WAY.search(stream))


def has_content(reply: bytes) -> bool:
    """Whether a reply, or a part of a stream, holds any text, reasoning, tool call or media."""
    return bool(_CONTENT.search(reply))


def finish_reasons(reply: bytes) -> list[str]:
    return [reason.decode("utf-8", "replace") for reason in _FINISH_REASON.findall(reply)]


def reported_error(reply: bytes) -> Json | None:
    """The provider's own account of a failure in a reply with status 200: an error event, or a choice's error."""
    whole = parse_json(reply)
    for event in [whole] if isinstance(whole, dict) else EventParser().feed(reply + b"\n"):
        for part in (event, *objects([event.get("response")]), *objects(event.get("choices"))):
            if isinstance(part.get("error"), dict):
                return {"error": part["error"]}
        if is_error(event):
            return event
    return None
