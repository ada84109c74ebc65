"""Joins rounds on Anthropic's Messages API, whose streams are server-sent events in bytes."""

from dataclasses import dataclass, field
from typing import Any

from litellm_context_relay.core.records import Json
from litellm_context_relay.core.text import utf8
from litellm_context_relay.wire.joining.joiner import CUT_SIGNATURE, HIDDEN_TOOL, Joiner, Round, changed, with_sums
from litellm_context_relay.wire.opaque import THINKING_TYPES
from litellm_context_relay.wire.reader import peek, plain
from litellm_context_relay.wire.sse import EventParser, frame
from litellm_context_relay.wire.values import as_text, from_text, mapping, objects, sequence, string
from litellm_context_relay.wire.view import ToolCall

_INPUT_COUNTS = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
_SUMMED = ("output_tokens", "cost", "server_tool_use.web_search_requests", "server_tool_use.web_fetch_requests")
_CUT_SHORT = ("max_tokens", "model_context_window_exceeded", "refusal", "schema_enforcement_failed", "server_timeout")
_RESUMABLE = ("text", *THINKING_TYPES)
_EMPTY_TEXT: Json = {"type": "text", "text": ""}
_TEXT_DELTAS = ("text", "thinking", "signature", "content", "encrypted_content", "partial_json")


@dataclass(slots=True, eq=False)
class _Block:
    """A content block of a stream, as far as it has come."""

    opening: Json
    index: int | None
    """Its place in the joined reply; None if it is hidden."""
    pieces: dict[str, list[str]] = field(default_factory=dict)
    is_open: bool = True

    def add(self, delta: Json) -> None:
        for name in _TEXT_DELTAS:
            if piece := string(delta.get(name)):
                self.pieces.setdefault(name, []).append(piece)

    def start(self) -> Json:
        return {"type": "content_block_start", "index": self.index, "content_block": self.opening}

    def delta(self, delta: Json) -> Json:
        self.add(delta)
        return {"type": "content_block_delta", "index": self.index, "delta": delta}

    def stop(self) -> Json:
        self.is_open = False
        return {"type": "content_block_stop", "index": self.index}

    def finished(self) -> Json:
        block = self.opening | {name: string(self.opening.get(name)) + "".join(p) for name, p in self.pieces.items()}
        if (arguments := block.pop("partial_json", None)) is not None:
            parsed = from_text(arguments)
            block["input"] = {"arguments": arguments} if parsed is None else mapping(parsed)
        return block


@dataclass(slots=True)
class _StreamedRound:
    parser: EventParser = field(default_factory=EventParser)
    blocks: list[_Block] = field(default_factory=list)
    by_index: dict[str, _Block] = field(default_factory=dict)
    """The blocks that the provider's stream is writing, by its own numbers."""
    usage: Json = field(default_factory=dict)
    last_delta: Json = field(default_factory=dict)
    stop: Json | None = None
    failed: bool = False


class MessagesJoiner(Joiner):
    def __init__(self, notice: str = "") -> None:
        super().__init__(notice)
        self._round = _StreamedRound()
        self._ended: list[_StreamedRound] = []
        self._opening_usages: list[Json] = []
        self._shown_blocks = 0

    def add_whole(self, response: object) -> Round:
        self._responses.append(response)
        return _round_of(objects(plain(peek(response, "content"))), peek(response, "stop_reason"))

    def whole(self) -> object:
        *earlier, last = self._responses
        content = [block for each in earlier for block in sequence(peek(each, "content")) if not _is_blank(block)]
        content += sequence(peek(last, "content"))
        if not (earlier or self._notice or any(map(_is_hidden, content))):
            return last
        content = _with_notice([block for block in content if not _is_hidden(block)], self._notice)
        return changed(
            last,
            id=peek(self._responses[0], "id"),
            content=content,
            stop_reason=_stop_reason(peek(last, "stop_reason"), content),
            usage=with_sums(peek(last, "usage") or {}, [peek(each, "usage") for each in earlier], _SUMMED),
        )

    def feed(self, chunk: object) -> list[object]:
        if isinstance(chunk, str):
            chunk = utf8(chunk)
        events = self._round.parser.feed(chunk) if isinstance(chunk, bytes) else [mapping(plain(chunk))]
        return [frame(shown) for event in events for shown in self._shown(event)]

    @property
    def has_final_event(self) -> bool:
        return self._round.stop is not None and all(block.index is not None for block in self._round.blocks)

    @property
    def can_resume(self) -> bool:
        current = self._round
        return not current.last_delta and all(block.opening.get("type") in _RESUMABLE for block in current.blocks)

    def _close_cut(self) -> list[object]:
        """Only a last block with text in it stays open."""
        blocks = self._round.blocks
        self._round, events = _StreamedRound(blocks=blocks), []
        for block in blocks:
            if block.is_open and not (block is blocks[-1] and block.pieces.get("text")):
                if block.opening.get("type") == "thinking" and "signature" not in block.pieces:
                    events.append(block.delta({"type": "signature_delta", "signature": CUT_SIGNATURE}))
                events.append(block.stop())
        return list(map(frame, events))

    def _finished_round(self) -> Round | None:
        if self._round.stop is None or self._round.failed:
            return None
        ended, self._round = self._round, _StreamedRound()
        self._ended.append(ended)
        reason = mapping(ended.last_delta.get("delta")).get("stop_reason")
        return _round_of([block.finished() for block in ended.blocks], reason)

    def ending(self) -> list[object]:
        *earlier, last = self._ended
        event, delta = last.last_delta, mapping(last.last_delta.get("delta"))
        shown = [block.opening for block in last.blocks if block.index is not None]
        if earlier or len(shown) < len(last.blocks):
            delta = delta | {"stop_reason": _stop_reason(delta.get("stop_reason"), shown)}
            event = event | {"type": "message_delta", "delta": delta}
        if len(self._opening_usages) > 1:
            # `message_start` gave the first call's input, and each of its counts stands unless it is given again.
            usage = {name: 0 for name in _INPUT_COUNTS if name in self._opening_usages[0]} | last.usage
            event["usage"] = with_sums(usage, [each.usage for each in earlier], _SUMMED)
        return [frame(each) for each in (event, last.stop) if each]

    def _shown(self, event: Json) -> list[Json]:
        current, kind = self._round, string(event.get("type"))
        if kind.startswith("content_block_"):
            return self._shown_of_block(kind, event)
        if kind == "message_start":
            current.usage = mapping(mapping(event.get("message")).get("usage"))
            self._opening_usages.append(current.usage)
            return [event] if self._is_first_call else []
        if self._is_before_seam:
            return [event] if kind == "ping" else []
        if kind == "message_delta":
            current.usage = current.usage | {name: n for name, n in mapping(event.get("usage")).items() if n}
            delta = mapping(current.last_delta.get("delta")) | mapping(event.get("delta"))
            current.last_delta = event | {"delta": delta}
            return self._close_carried()
        if kind == "message_stop":
            current.stop = event
            return []
        current.failed |= "error" in event
        return [{"type": "error"} | event]  # the SDK passes over an event that has no type

    def _shown_of_block(self, kind: str, event: Json) -> list[Json]:
        current, index = self._round, as_text(event.get("index"))
        if kind == "content_block_start":
            return self._start_block(index, mapping(event.get("content_block")), event)
        delta, block = mapping(event.get("delta")), current.by_index.get(index)
        if self._seam and (text := string(delta.get("text"))):
            if not (rest := self._seam.cut(text)):
                return []
            if block is None:
                return self._go_on(rest)
            event, delta = event | {"delta": delta | {"text": rest}}, delta | {"text": rest}
        if block is None:
            return []
        block.add(delta)
        block.is_open = kind != "content_block_stop"
        if event.get("incomplete"):  # it is no part of the message, and the next block takes its place
            current.blocks.remove(current.by_index.pop(index))
            self._shown_blocks -= block.index is not None
        if self._notice and delta.get("text"):
            event = event | {"delta": delta | {"text": self._take_notice() + delta["text"]}}
        return [] if block.index is None else [event | {"index": block.index}]

    def _start_block(self, index: str, opening: Json, event: Json) -> list[Json]:
        if self._seam and opening.get("type") not in _RESUMABLE:
            self._seam.end_text()
        if self._is_before_seam:
            return []
        events = self._close_carried()
        if self._notice and opening.get("type") == "tool_use" and not _is_hidden(opening):
            notice = self._new_block(_EMPTY_TEXT)
            events += [notice.start(), notice.delta(_text_delta(self._take_notice())), notice.stop()]
        block = self._round.by_index[index] = self._new_block(opening)
        self._round.blocks.append(block)
        return events if block.index is None else [*events, event | {"index": block.index}]

    def _new_block(self, opening: Json) -> _Block:
        block = _Block(opening, None if _is_hidden(opening) else self._shown_blocks)
        self._shown_blocks += block.index is not None
        return block

    def _go_on(self, text: str) -> list[Json]:
        """Adds text from after the seam to the block that the break left open, or else to a new one."""
        blocks, events = self._round.blocks, []
        if not (blocks and blocks[-1].is_open):
            blocks.append(self._new_block(_EMPTY_TEXT))
            events.append(blocks[-1].start())
        return [*events, blocks[-1].delta(_text_delta(text))]

    def _close_carried(self) -> list[Json]:
        """Closes the block that goes on across the seam, which the provider's stream does not know."""
        blocks, own = self._round.blocks, self._round.by_index
        return [blocks[-1].stop()] if blocks and blocks[-1].is_open and not own else []


def _text_delta(text: str) -> Json:
    return {"type": "text_delta", "text": text}


def _with_notice(content: list[Any], notice: str) -> list[Any]:
    """Many apps show only the first text block, so the notice goes inside that."""
    at = next((at for at, block in enumerate(content) if peek(block, "type") in ("text", "tool_use")), None)
    if at is None or not notice:
        return content
    if peek(content[at], "type") == "tool_use":
        return [*content[:at], _EMPTY_TEXT | {"text": notice}, *content[at:]]
    return [*content[:at], changed(content[at], text=notice + string(peek(content[at], "text"))), *content[at + 1 :]]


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
