"""How a provider's reply ended, read from its own bytes.

LiteLLM gives a normal end to a stream that had none, and turns finish reasons that it does not know into `stop`. This
module sees what it hides. Its patterns cannot match inside an answer's text, where JSON escapes every quote.
"""

import base64
import re
import struct
from contextlib import suppress

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.sse import is_error, parse_json
from litellm_context_relay.wire.values import mapping, objects, string

_REASON = (
    rb'"(?:(?:native_)?finish_reason|finishReason|stop_reason|stopReason|completionReason)": ?'
    rb'"(?!not_finished")([^"]{1,80})"'
)
_ENDING = re.compile(
    rb'%b|\A(?:\[DONE\]|\{"error")|"is_finished": ?true'
    rb'|"amazon-bedrock-(?:invocationMetrics":|guardrailAction": ?"INTERVENED")'
    rb'|"type": ?"(?:message_stop|message-end|error|response\.(?:completed|done|incomplete|failed))"' % _REASON
)
_CONTENT = re.compile(
    rb'"(?:content|text|refusal|thinking|reasoning|reasoning_content|name|arguments|data|url'
    rb'|response|completion|generation|generated_text|outputText)": ?"[^"]'
)
_FINISH_REASON = re.compile(_REASON)
_AWS_PRELUDE = struct.Struct(">II4x")
"""A frame's length, that of its headers, and a checksum. Another checksum closes the frame."""
_AWS_EVENT_NAME = re.compile(rb":event-type\x07..(\w+)", re.DOTALL)


class AwsFrames:
    """Turns the binary event stream of Bedrock and SageMaker into lines of JSON, wherever the chunks are cut."""

    def __init__(self) -> None:
        self._unread = bytearray()

    def feed(self, chunk: bytes) -> bytes:
        """What the frames that this chunk completes hold."""
        unread, lines = self._unread, []
        unread += chunk
        while len(unread) >= _AWS_PRELUDE.size:
            length, headers = _AWS_PRELUDE.unpack_from(unread)
            payload_at = _AWS_PRELUDE.size + headers
            if not payload_at < length <= len(unread):
                break
            name = _AWS_EVENT_NAME.search(unread[_AWS_PRELUDE.size : payload_at])
            lines.append(_aws_line(name[1] if name else b"", bytes(unread[payload_at : length - 4])))
            del unread[:length]
        return b"".join(lines)


def _aws_line(name: bytes, payload: bytes) -> bytes:
    if name == b"PayloadPart":  # SageMaker passes on its container's own stream, cut anywhere
        return payload
    if name == b"chunk":  # Bedrock's invoke wraps the model's own event
        with suppress(ValueError):
            return base64.b64decode(string(mapping(parse_json(payload)).get("bytes"))) + b"\n"
    return b'{"%b": %b}\n' % (name, payload)


def stops_short(stream: bytes) -> bool:
    """Whether these last bytes of a stream are in a format that we know, and lack its ending."""
    lines = _lines(stream)
    if lines and not stream.endswith(b"\n") and lines[-1].startswith(b"{") and parse_json(lines[-1]) is None:
        lines.pop()  # half an event never reaches the client, whatever it says
    under_way = False
    for line in reversed(lines):
        event = mapping(parse_json(line))
        if _is_ending(event, line):
            return False
        under_way = under_way or _is_under_way(event)
    return under_way


def _is_ending(event: Json, line: bytes) -> bool:
    match event:
        case {"done": bool(done)} if "choices" not in event:  # Ollama, whose tool arguments may hold any key
            return done
        case {"token": _, "generated_text": str()}:  # Text Generation Inference
            return True
    return bool(_ENDING.search(line))


def _is_under_way(event: Json) -> bool:
    """Whether this event is of a format that always has an ending. Each shape is one that no other format has."""
    match event:
        case (
            {"choices": list()}  # OpenAI's chat
            | {"type": "response.created" | "response.output_text.delta"}  # OpenAI's Responses
            | {"type": "message_start" | "content_block_delta"}  # Anthropic
            | {"candidates": list()}  # Gemini
            | {"messageStart": dict()}  # Bedrock's Converse, and Nova
            | {"contentBlockDelta": dict()}
            | {"generation": str(), "stop_reason": None}  # Bedrock's Llama
            | {"completion": str(), "stop_reason": None}  # Anthropic's text completions
            | {"outputs": [{"stop_reason": None}]}  # Bedrock's Mistral
            | {"outputText": str(), "completionReason": None}  # Bedrock's Titan
            | {"done": False, "model": str()}  # Ollama
            | {"is_finished": False, "event_type": str()}  # Cohere
            | {"is_finished": False, "text": str()}
            | {"type": "message-start" | "content-delta" | "tool-call-delta", "delta": dict()}
            | {"token": dict(), "generated_text": None}  # Text Generation Inference
            | {"results": [{"stop_reason": "not_finished"}]}  # watsonx
            | {"message": {"role": "ASSISTANT"}}  # Oracle
            | {"apiFormat": "COHERE"}
        ):
            return True
    return False


def has_content(reply: bytes) -> bool:
    """Whether a reply, or a part of a stream, holds any text, reasoning, tool call or media."""
    return bool(_CONTENT.search(reply))


def finish_reasons(reply: bytes) -> list[str]:
    return [reason.decode("utf-8", "replace") for reason in _FINISH_REASON.findall(reply)]


def reported_error(reply: bytes) -> Json | None:
    """The provider's own account of a failure in a reply with status 200: an error event, or a choice's error."""
    whole = parse_json(reply)
    for event in objects([whole] if whole else [parse_json(line) for line in _lines(reply)]):
        for part in (event, *objects([event.get("response")]), *objects(event.get("choices"))):
            if isinstance(part.get("error"), dict):
                return {"error": part["error"]}
        if is_error(event):
            return event
    return None


def _lines(stream: bytes) -> list[bytes]:
    """A stream's events, whether they are server-sent or plain lines of JSON."""
    return [line.removeprefix(b"data:").strip() for line in stream.splitlines() if line]
