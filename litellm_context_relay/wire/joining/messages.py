"""Joins rounds on Anthropic's Messages API, whose streams are server-sent events in bytes."""

import json
from dataclasses import dataclass, field

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.joining.joiner import HIDDEN_TOOL, Joiner, Round, changed, with_sums
from litellm_context_relay.wire.reader import peek, plain
from litellm_context_relay.wire.sse import EventParser
from litellm_context_relay.wire.values import as_text, mapping, objects, sequence, string
from litellm_context_relay.wire.view import ToolCall

_INPUT_COUNTS = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
_SUMMED = ("output_tokens", "cost", "server_tool_use.web_search_requests", "server_tool_use.web_fetch_requests")
_CUT_SHORT = ("max_tokens", "model_context_window_exceeded", "refusal", "schema_enforcement_failed", "server_timeout")
_TEXT_DELTAS = ("text", "thinking", "signature", "content", "encrypted_content", "partial_json")


@dataclass(slots=True)
class _Block:
    """A content block of a stream, as far as it has come."""

    opening: Json
    index: int | None
    """Its place in the joined reply; None if it is hidden."""
    pieces: dict[str, list[str]] = field(default_factory=dict)

    def add(self, delta: Json) -> None:
        for name in _TEXT_DELTAS:
            if piece := string(delta.get(name)):
                self.pieces.setdefault(name, []).append(piece)

    def finished(self) -> Json:
        block = self.opening | {name: string(self.opening.get(name)) + "".join(p) for name, p in self.pieces.items()}
        if (arguments := block.pop("partial_json", None)) is not None:
            try:
                block["input"] = mapping(json.loads(arguments))
            except (ValueError, RecursionError):
                block["input"] = {"arguments": arguments}
        return block


@dataclass(slots=True)
class _StreamedRound:
    parser: EventParser = field(default_factory=EventParser)
    blocks: dict[object, _Block] = field(default_factory=dict)
    usage: Json = field(default_factory=dict)
    last_delta: Json = field(default_factory=dict)
    stop: Json | None = None
    failed: bool = False


class MessagesJoiner(Joiner):
    def __init__(self) -> None:
        self._responses: list[object] = []
        self._round = _StreamedRound()
        self._ended: list[_StreamedRound] = []
        self._shown_blocks = 0

    def add_whole(self, response: object) -> Round:
        self._responses.append(response)
        return _round_of(objects(plain(peek(response, "content"))), peek(response, "stop_reason"))

    def whole(self) -> object:
        *earlier, last = self._responses
        content = [block for each in earlier for block in sequence(peek(each, "content")) if not _is_blank(block)]
        content += sequence(peek(last, "content"))
        if not earlier and not any(map(_is_hidden, content)):
            return last
        content = [block for block in content if not _is_hidden(block)]
        return changed(
            last,
            id=peek(self._responses[0], "id"),
            content=content,
            stop_reason=_stop_reason(peek(last, "stop_reason"), content),
            usage=with_sums(peek(last, "usage") or {}, [peek(each, "usage") for each in earlier], _SUMMED),
        )

    def feed(self, chunk: object) -> list[object]:
        if isinstance(chunk, str):
            chunk = chunk.encode("utf-8", "surrogatepass")
        events = self._round.parser.feed(chunk) if isinstance(chunk, bytes) else [mapping(plain(chunk))]
        return [_frame(shown) for event in events if (shown := self._shown(event))]

    @property
    def has_final_event(self) -> bool:
        return self._round.stop is not None and all(block.index is not None for block in self._round.blocks.values())

    def end_round(self) -> Round | None:
        ended, self._round = self._round, _StreamedRound()
        if ended.stop is None or ended.failed:
            return None
        self._ended.append(ended)
        reason = mapping(ended.last_delta.get("delta")).get("stop_reason")
        return _round_of([block.finished() for block in ended.blocks.values()], reason)

    def ending(self) -> list[object]:
        *earlier, last = self._ended
        event, delta = last.last_delta, mapping(last.last_delta.get("delta"))
        shown = [block.opening for block in last.blocks.values() if block.index is not None]
        if earlier or len(shown) < len(last.blocks):
            delta = delta | {"stop_reason": _stop_reason(delta.get("stop_reason"), shown)}
            event = event | {"type": "message_delta", "delta": delta}
        if earlier:
            # `message_start` gave the first round's input, and each of its counts stands unless it is given again.
            usage = {name: 0 for name in _INPUT_COUNTS if name in earlier[0].usage} | last.usage
            event["usage"] = with_sums(usage, [each.usage for each in earlier], _SUMMED)
        return [_frame(each) for each in (event, last.stop) if each]

    def _shown(self, event: Json) -> Json | None:
        current, kind = self._round, string(event.get("type"))
        if kind.startswith("content_block_"):
            return self._shown_of_block(kind, event)
        if kind == "message_start":
            current.usage = mapping(mapping(event.get("message")).get("usage"))
            return None if self._ended else event
        if kind == "message_delta":
            current.usage = current.usage | {name: n for name, n in mapping(event.get("usage")).items() if n}
            delta = mapping(current.last_delta.get("delta")) | mapping(event.get("delta"))
            current.last_delta = event | {"delta": delta}
            return None
        if kind == "message_stop":
            current.stop = event
            return None
        current.failed |= "error" in event
        return event

    def _shown_of_block(self, kind: str, event: Json) -> Json | None:
        blocks, index = self._round.blocks, as_text(event.get("index"))
        if kind == "content_block_start":
            opening = mapping(event.get("content_block"))
            blocks[index] = _Block(opening, None if _is_hidden(opening) else self._shown_blocks)
            self._shown_blocks += not _is_hidden(opening)
        if (block := blocks.get(index)) is None:
            return None
        block.add(mapping(event.get("delta")))
        if event.get("incomplete"):  # it is no part of the message, and the next block takes its place
            del blocks[index]
            self._shown_blocks -= block.index is not None
        return None if block.index is None else event | {"index": block.index}


def _is_hidden(block: object) -> bool:
    return bool(peek(block, "type") == "tool_use" and peek(block, "name") == HIDDEN_TOOL)


def _is_blank(block: object) -> bool:
    """Anthropic refuses such a block in a history, though models and LiteLLM's bridges write one before a call."""
    return peek(block, "type") == "text" and not string(peek(block, "text")).strip()


def _round_of(blocks: list[Json], stop_reason: object) -> Round:
    hidden = [block for block in blocks if _is_hidden(block) and stop_reason not in _CUT_SHORT]
    return Round(
        items=[{"role": "assistant", "content": [block for block in blocks if not _is_blank(block)]}],
        hidden_calls=[ToolCall(string(block.get("id")), HIDDEN_TOOL, as_text(block.get("input"))) for block in hidden],
        awaits_client=any(block.get("type") == "tool_use" and not _is_hidden(block) for block in blocks),
    )


def _stop_reason(reason: object, shown: list[Json]) -> object:
    calls = any(peek(block, "type") == "tool_use" for block in shown)
    return "end_turn" if reason == "tool_use" and not calls else reason


def _frame(event: Json) -> bytes:
    kind = string(event.get("type")) or "error"
    # A lone surrogate has no UTF-8 form, and what this handler writes for one is its JSON escape.
    return f"event: {kind}\ndata: {as_text(event)}\n\n".encode(errors="backslashreplace")
