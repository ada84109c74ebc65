"""Joins rounds on the Responses API."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from secrets import token_hex

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.joining.joiner import HIDDEN_TOOL, Joiner, Round, changed, with_sums
from litellm_context_relay.wire.joining.notices import NOTICE_ID
from litellm_context_relay.wire.joining.output_message import OutputMessage
from litellm_context_relay.wire.reader import peek, plain
from litellm_context_relay.wire.values import as_text, objects, sequence, string, whole_number, without
from litellm_context_relay.wire.view import ToolCall

_TEXT_DELTA = "response.output_text.delta"
_OPENINGS = ("response.created", "response.queued", "response.in_progress")
_ENDINGS = ("response.completed", "response.incomplete")
_SUMMED = ("output_tokens", "cost", "output_tokens_details.reasoning_tokens", "output_tokens_details.text_tokens")
_CHAT_NAMES = {"prompt": "input", "completion": "output"}


@dataclass(slots=True)
class _StreamedRound:
    first_index: int = 0
    """The place in the joined reply of the first item that the provider's stream adds."""
    items: list[object] = field(default_factory=list)
    """Those that are done."""
    message: OutputMessage | None = None
    """The text that is being written. After a break, the rest goes into it."""
    open_items: dict[int, object] = field(default_factory=dict)
    hidden_indices: set[int] = field(default_factory=set)
    hidden_ids: set[str] = field(default_factory=set)
    is_plain: bool = True
    """It has held only reasoning and messages of one text."""
    ending: object = None
    failed: bool = False


class ResponsesJoiner(Joiner):
    def __init__(self, notice: str = "") -> None:
        super().__init__(notice)
        self._output: list[object] = []
        self._round = _StreamedRound()
        self._ending: object = None
        self._is_as_it_came = not notice
        self._next_index = 0
        self._next_number: int | None = None

    def add_whole(self, response: object) -> Round:
        self._give_notice()
        return self._add(response, sequence(peek(response, "output")))

    def whole(self) -> object:
        *earlier, last = self._responses
        if self._is_as_it_came and not earlier:
            return _without_tool(last)
        usage = with_sums(_usage_of(last), [_usage_of(each) for each in earlier], _SUMMED)
        total = (peek(usage, "input_tokens") or 0) + (peek(usage, "output_tokens") or 0)
        return _without_tool(
            changed(last, id=self.reply_id, output=self._output, usage=changed(usage, total_tokens=total))
        )

    def feed(self, chunk: object) -> list[object]:
        return [self._numbered(event) for event in self._shown(chunk)]

    @property
    def has_final_event(self) -> bool:
        return self._round.ending is not None and not any(map(is_hidden_call, self._round_output))

    @property
    def can_resume(self) -> bool:
        return self._round.is_plain and self._round.ending is None

    def ending(self) -> list[object]:
        return [self._numbered(changed(self._ending, response=self.whole()))]

    def add_text(self, pieces: list[str]) -> None:
        if self._round.message:
            self._round.message.pieces += pieces
        self._next_number = self._next_number and self._next_number + len(pieces)

    def _close_cut(self) -> list[object]:
        """Only a message with text in it stays open."""
        cut, events = self._round, []
        self._round, self._is_as_it_came = _StreamedRound(self._next_index, cut.items, cut.message), False
        self._next_number = self._next_number and self._next_number - cut.failed  # the error event was not passed on
        for place, item in cut.open_items.items():
            if not (cut.message and cut.message.place == place):
                cut.items.append(without(plain(item), "encrypted_content") | {"status": "completed"})
                events.append({"type": "response.output_item.done", "output_index": place, "item": cut.items[-1]})
        return list(map(self._numbered, events))

    def _finished_round(self) -> Round | None:
        ended, output = self._round, self._round_output
        if ended.ending is None or ended.failed:
            return None
        self._round, self._ending = _StreamedRound(self._next_index), ended.ending
        return self._add(peek(ended.ending, "response"), output)

    @property
    def _round_output(self) -> list[object]:
        """The ChatGPT back end sends its items only one by one, and an empty list in its last event."""
        in_ending = sequence(peek(peek(self._round.ending, "response"), "output"))
        return in_ending if in_ending and not self._seam else self._round.items

    def _shown(self, event: object) -> Sequence[object]:
        current, kind, response = self._round, string(plain(peek(event, "type"))), peek(event, "response")
        if (index := whole_number(peek(event, "output_index"))) is not None:
            return self._shown_of_item(kind, event, index)
        if self._is_before_seam or (kind in _OPENINGS and not self._is_first_call):
            return []
        if kind in _ENDINGS:
            # LiteLLM's logging may replace the usage in this object while it is held.
            current.ending = changed(event, response=copy.copy(response))
            return self._close_carried()
        current.failed |= kind in ("response.failed", "error")
        if response:
            self.reply_id = self.reply_id or peek(response, "id")
            if not self._is_first_call:
                response = changed(response, id=self.reply_id, output=self._output + sequence(peek(response, "output")))
            event = changed(event, response=_without_tool(response))
        return [event]

    def _shown_of_item(self, kind: str, event: object, index: int) -> Sequence[object]:
        current, item, before = self._round, peek(event, "item"), list[Json]()
        item_id = string(peek(event, "item_id") or peek(item, "id"))
        if kind == "response.output_item.added":
            before = self._before_item(plain(peek(item, "type")) in ("message", "reasoning"))
        if is_hidden_call(item) or self._is_before_seam:
            current.hidden_indices.add(index)
            current.hidden_ids.add(item_id)
        is_hidden = index in current.hidden_indices or bool(item_id and item_id in current.hidden_ids)
        if kind == "response.output_item.done" and (not is_hidden or is_hidden_call(item)):
            current.items.append(item)
        if self._seam and kind == _TEXT_DELTA:
            event = changed(event, delta=self._seam.cut(string(peek(event, "delta"))))
        if is_hidden:
            return self._go_on(string(peek(event, "delta"))) if kind == _TEXT_DELTA else before
        place = current.first_index + index - sum(hidden < index for hidden in current.hidden_indices)
        self._next_index = max(self._next_index, place + 1)
        self._note_progress(kind, event, item_id, place)
        return [*before, changed(event, output_index=place)]

    def _before_item(self, is_plain: bool) -> list[Json]:
        if self._seam and not is_plain:
            self._seam.end_text()
        if self._is_before_seam:
            return []
        self._round.is_plain &= is_plain
        return self._give_notice() + self._close_carried()

    def _note_progress(self, kind: str, event: object, item_id: str, place: int) -> None:
        """Keeps what is needed to go on after a break."""
        current = self._round
        current.is_plain &= not (kind.startswith("response.refusal") or peek(event, "content_index"))
        if kind == "response.output_item.added":
            current.open_items[place] = peek(event, "item")
        elif kind == _TEXT_DELTA:
            current.message = current.message or OutputMessage(item_id, place)
            current.message.pieces.append(string(peek(event, "delta")))
        elif kind == "response.output_text.done" and current.message:
            current.open_items[place], current.message = current.message.item, None
        elif kind == "response.output_item.done":
            current.open_items.pop(place, None)
            current.message = None if current.message and current.message.place == place else current.message

    def _go_on(self, text: str) -> list[Json]:
        """Adds text from after the seam to the message that the break left open, or else to a new one."""
        current, opening = self._round, []
        if text and current.message is None:
            current.message = self._new_message(f"msg_{token_hex(12)}")
            opening = current.message.opening()
        return [*opening, current.message.delta(text)] if text and current.message else []

    def _close_carried(self) -> list[Json]:
        """Closes the message that goes on across the seam, which the provider's stream does not know."""
        current, message = self._round, self._round.message
        if not (self._seam and message) or message.place in current.open_items:
            return []
        current.message = None
        current.items.append(message.item)
        return message.closing()

    def _give_notice(self) -> list[Json]:
        """The notice is an item of its own, so that the positions in the answer's citations stay true."""
        if not self._notice:
            return []
        message = self._new_message(NOTICE_ID + token_hex(8))
        events = [*message.opening(), message.delta(self._take_notice()), *message.closing()]
        self._output.append(message.item)
        return events

    def _new_message(self, item_id: str) -> OutputMessage:
        self._round.first_index += 1
        self._next_index += 1
        return OutputMessage(item_id, self._next_index - 1)

    def _numbered(self, event: object) -> object:
        own = whole_number(peek(event, "sequence_number"))
        if (number := own if self._next_number is None else self._next_number) is None:
            return event
        self._next_number = number + 1
        return changed(event, sequence_number=number)

    def _add(self, response: object, output: list[object]) -> Round:
        self.reply_id = self.reply_id or peek(response, "id")
        self._responses.append(response)
        self._output += output
        items = objects(plain(output))
        cut_short = plain(peek(response, "status")) in ("incomplete", "failed", "cancelled")
        hidden = [item for item in items if is_hidden_call(item) and not cut_short]
        return Round(
            items=[item for item in items if not _is_blank(item)],
            hidden_calls=[ToolCall(string(i.get("call_id")), HIDDEN_TOOL, as_text(i.get("arguments"))) for i in hidden],
            awaits_client=any(_awaits_client(item, items) for item in items),
        )


def is_hidden_call(item: object) -> bool:
    return bool(peek(item, "name") == HIDDEN_TOOL and peek(item, "type") == "function_call")


def _awaits_client(item: Json, output: list[Json]) -> bool:
    """A call that the provider runs itself has no `call_id`, says where it runs, or has its result beside it."""
    kind, call_id = string(item.get("type")), item.get("call_id")
    if not (kind.endswith("_call") and call_id) or is_hidden_call(item):
        return kind == "mcp_approval_request"
    in_container = peek(item.get("environment"), "type") == "container_reference"
    if kind == "clock_call" or in_container or item.get("execution") == "server":
        return False
    return not any(
        other.get("call_id") == call_id and string(other.get("type")).endswith("_output") for other in output
    )


def _is_blank(item: Json) -> bool:
    """LiteLLM's bridge puts an empty message beside tool calls, which providers refuse as input."""
    parts = objects(item.get("content"))
    return item.get("type") == "message" and not any(part.get("text") or part.get("refusal") for part in parts)


def _without_tool(response: object) -> object:
    """A response repeats the request's tools, in this API's form or, from a bridge, in chat's."""
    if output := sequence(peek(response, "output")):
        response = changed(response, output=[item for item in output if not is_hidden_call(item)])
    if tools := sequence(peek(response, "tools")):
        shown = [tool for tool in tools if peek(peek(tool, "function") or tool, "name") != HIDDEN_TOOL]
        response = changed(response, tools=shown)
    return response


def _usage_of(response: object) -> object:
    """LiteLLM's logging can put chat's names on the very object that goes to the client."""
    usage = peek(response, "usage") or {}
    if peek(usage, "prompt_tokens") is None:
        return usage
    named = ((name.partition("_"), value) for name, value in plain(usage).items())
    return {_CHAT_NAMES.get(first, first) + bar + rest: value for (first, bar, rest), value in named}
