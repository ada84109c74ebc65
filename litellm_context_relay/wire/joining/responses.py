"""Joins rounds on the Responses API."""

import copy
from dataclasses import dataclass, field

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.joining.joiner import HIDDEN_TOOL, Joiner, Round, changed, with_sums
from litellm_context_relay.wire.reader import peek, plain
from litellm_context_relay.wire.values import as_text, objects, sequence, string, whole_number, without
from litellm_context_relay.wire.view import ToolCall

_OPENINGS = ("response.created", "response.queued", "response.in_progress")
_ENDINGS = ("response.completed", "response.incomplete")
_SUMMED = ("output_tokens", "cost", "output_tokens_details.reasoning_tokens", "output_tokens_details.text_tokens")
_NEED_NO_ID = ("message", "reasoning", "function_call", "custom_tool_call")
_CHAT_NAMES = {"prompt": "input", "completion": "output"}


@dataclass(slots=True)
class _StreamedRound:
    first_index: int = 0
    """The place of its first item in the joined reply."""
    hidden_indices: set[int] = field(default_factory=set)
    hidden_ids: set[str] = field(default_factory=set)
    items: list[object] = field(default_factory=list)
    ending: object = None
    failed: bool = False

    @property
    def output(self) -> list[object]:
        """The ChatGPT back end sends its items only one by one, and an empty list in its last event."""
        return sequence(peek(peek(self.ending, "response"), "output")) or self.items


class ResponsesJoiner(Joiner):
    def __init__(self) -> None:
        self._id: object = None
        self._responses: list[object] = []
        self._output: list[object] = []
        self._round = _StreamedRound()
        self._ending: object = None
        self._next_index = 0
        self._next_number: int | None = None

    def add_whole(self, response: object) -> Round:
        return self._add(response, sequence(peek(response, "output")))

    def whole(self) -> object:
        *earlier, last = self._responses
        if not earlier:
            return _without_tool(last)
        usage = with_sums(_usage_of(last), [_usage_of(each) for each in earlier], _SUMMED)
        total = (peek(usage, "input_tokens") or 0) + (peek(usage, "output_tokens") or 0)
        return _without_tool(changed(last, id=self._id, output=self._output, usage=changed(usage, total_tokens=total)))

    def feed(self, chunk: object) -> list[object]:
        current, kind, response = self._round, string(plain(peek(chunk, "type"))), peek(chunk, "response")
        if kind in _ENDINGS:
            # LiteLLM's logging may replace the usage in this object while it is held.
            current.ending = changed(chunk, response=copy.copy(response))
            return []
        if kind in _OPENINGS and self._responses:
            return []
        current.failed |= kind in ("response.failed", "error")
        if response:
            self._id = self._id or peek(response, "id")
            if self._responses:
                response = changed(response, id=self._id, output=self._output + sequence(peek(response, "output")))
            chunk = changed(chunk, response=_without_tool(response))
        elif (index := whole_number(peek(chunk, "output_index"))) is not None:
            if (place := self._place(kind, chunk, index)) is None:
                return []
            chunk = changed(chunk, output_index=place)
        return [self._numbered(chunk)]

    @property
    def has_final_event(self) -> bool:
        return self._round.ending is not None and not any(map(is_hidden_call, self._round.output))

    def end_round(self) -> Round | None:
        ended, self._round = self._round, _StreamedRound(first_index=self._next_index)
        if ended.ending is None or ended.failed:
            return None
        self._ending = ended.ending
        return self._add(peek(ended.ending, "response"), ended.output)

    def ending(self) -> list[object]:
        return [self._numbered(changed(self._ending, response=self.whole()))]

    def _place(self, kind: str, event: object, index: int) -> int | None:
        """Where the event's item stands in the joined reply; None if it is hidden."""
        current, item = self._round, peek(event, "item")
        if kind == "response.output_item.done":
            current.items.append(item)
        item_id = string(peek(event, "item_id") or peek(item, "id"))
        if is_hidden_call(item):
            current.hidden_indices.add(index)
            current.hidden_ids.add(item_id)
        if index in current.hidden_indices or (item_id and item_id in current.hidden_ids):
            return None
        place = current.first_index + index - sum(hidden < index for hidden in current.hidden_indices)
        self._next_index = max(self._next_index, place + 1)
        return place

    def _numbered(self, event: object) -> object:
        if (own := whole_number(peek(event, "sequence_number"))) is None:
            return event
        number = own if self._next_number is None else self._next_number
        self._next_number = number + 1
        return changed(event, sequence_number=number)

    def _add(self, response: object, output: list[object]) -> Round:
        self._id = self._id or peek(response, "id")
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


def is_stored_reasoning(item: Json) -> bool:
    """Reasoning that is nothing but the id under which the provider keeps it."""
    return item.get("type") == "reasoning" and not (item.get("encrypted_content") or item.get("content"))


def without_ids(items: list[Json]) -> list[Json]:
    """Output items in a form that a provider takes as input without looking any of them up."""
    kept = (item for item in items if not is_stored_reasoning(item))
    return [without(item, "id") if item.get("type") in _NEED_NO_ID else item for item in kept]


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
