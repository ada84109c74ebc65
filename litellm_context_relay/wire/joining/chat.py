"""Joins rounds on chat completions, where all the rounds become one message."""

from dataclasses import dataclass, field

from litellm_context_relay.core.records import Json
from litellm_context_relay.wire.joining.chat_message import StreamedMessage, as_history, name_of
from litellm_context_relay.wire.joining.joiner import HIDDEN_TOOL, Joiner, Round, changed, with_sums
from litellm_context_relay.wire.joining.seam import Seam
from litellm_context_relay.wire.messages import read_call
from litellm_context_relay.wire.reader import peek, plain
from litellm_context_relay.wire.values import mapping, objects, sequence, string

_SUMMED = (
    "completion_tokens",
    "cost",
    "completion_tokens_details.reasoning_tokens",
    "completion_tokens_details.text_tokens",
)
_CUT_SHORT = ("length", "content_filter")
_NOT_TEXT = ("tool_calls", "function_call", "refusal", "audio", "images")
_RECORDS = {"reasoning_items": None, "provider_specific_fields": None}
"""A bridge ends each call with records of its whole message. The SDKs can take only one set, and it must be whole."""
_LISTS = ("thinking_blocks", "reasoning_items", "images")


@dataclass(slots=True)
class _StreamedRound:
    message: StreamedMessage = field(default_factory=StreamedMessage)
    places: dict[int, int] = field(default_factory=dict)
    """For each of the message's calls that the client has been shown, its index in the joined reply."""
    unnamed: dict[int, list[object]] = field(default_factory=dict)
    """The pieces of calls whose name may yet turn out to be the hidden one."""
    finish: object = None
    after_finish: list[object] = field(default_factory=list)
    usage: object = None
    has_text: bool = False
    is_plain: bool = True
    """It has held only text and reasoning."""


class ChatJoiner(Joiner):
    def __init__(self, notice: str = "") -> None:
        super().__init__(notice)
        self._round = _StreamedRound()
        self._ended: list[_StreamedRound] = []
        self._identity: Json = {}
        self._last_text = ""

    def add_whole(self, response: object) -> Round:
        self._responses.append(response)
        choice = _choice(response)
        return _round_of(mapping(plain(peek(choice, "message"))), peek(choice, "finish_reason"))

    def whole(self) -> object:
        *earlier, last = self._responses
        messages = [peek(_choice(each), "message") for each in self._responses]
        calls = sequence(peek(messages[-1], "tool_calls"))
        shown = [call for call in calls if name_of(call) != HIDDEN_TOOL]
        if not (earlier or self._notice) and len(shown) == len(calls):
            return last
        fields = _joined_fields([{"content": self._notice}, *messages])
        message = changed(messages[-1], tool_calls=shown or None, **fields)
        if not shown and peek(message, "content") is None:
            message = changed(message, content="")
        reason = _finish_reason(peek(_choice(last), "finish_reason"), bool(shown))
        return changed(
            last,
            **_identity_of(self._responses[0]),
            choices=[changed(_choice(last), message=message, finish_reason=reason)],
            usage=_joined_usage(peek(last, "usage"), [peek(each, "usage") for each in earlier]),
        )

    def feed(self, chunk: object) -> list[object]:
        current, choice = self._round, _choice(chunk)
        self._identity = self._identity or _identity_of(chunk)
        if not self._is_first_call:
            chunk = changed(chunk, **self._identity)
        delta = peek(choice, "delta")
        rest = self._after_seam(self._seam, delta) if self._seam and delta is not None else delta
        if self._is_before_seam:
            return []
        current.usage = peek(chunk, "usage") or current.usage
        if delta is not None:
            shown = self._shown_delta(rest)
            chunk = changed(chunk, choices=[changed(choice, delta=shown)])
            if peek(choice, "finish_reason") not in (None, "", "error") and current.finish is None:
                return self._hold_finish(chunk)
            if shown is not delta and not (_says_something(shown) or peek(choice, "finish_reason")):
                return []
        if current.finish is not None:
            current.after_finish.append(chunk)
            return []
        return [chunk if self._is_first_call else changed(chunk, usage=None)]

    @property
    def can_resume(self) -> bool:
        return self._round.is_plain and self._round.finish is None

    def _finished_round(self) -> Round | None:
        if self._round.finish is None:
            return None
        ended, self._round = self._round, _StreamedRound()
        self._ended.append(ended)
        return _round_of(ended.message.finished(), peek(_choice(ended.finish), "finish_reason"))

    def ending(self) -> list[object]:
        *earlier, last = self._ended
        finish, choice = last.finish, _choice(last.finish)
        if earlier or len(last.places) < len(last.message.calls):
            reason = _finish_reason(peek(choice, "finish_reason"), bool(last.places))
            finish = changed(finish, choices=[changed(choice, finish_reason=reason)])
        usages = [each.usage for each in earlier]
        return [
            changed(each, usage=_joined_usage(peek(each, "usage"), usages)) for each in (finish, *last.after_finish)
        ]

    def _hold_finish(self, chunk: object) -> list[object]:
        """What the finishing chunk says goes out now, since its finish may never be sent."""
        current, choice = self._round, _choice(chunk)
        delta = peek(choice, "delta")
        if late := [piece for number in list(current.unnamed) for piece in self._released(number)]:
            delta = changed(delta, tool_calls=[*sequence(peek(delta, "tool_calls")), *late])
        if not _says_something(delta):
            current.finish = chunk
            return []
        current.finish = changed(chunk, choices=[changed(choice, delta=type(delta)())])
        return [changed(chunk, choices=[changed(choice, delta=delta, finish_reason=None)], usage=None)]

    def _after_seam(self, seam: Seam, delta: object) -> object:
        if self._is_before_seam:
            delta = changed(delta, reasoning_content=None, thinking_blocks=None)
        if text := string(peek(delta, "content")):
            delta = changed(delta, content=seam.cut(text) or None)
        if any(peek(delta, name) for name in _NOT_TEXT):
            seam.end_text()
        return changed(delta, **_RECORDS)

    def _shown_delta(self, delta: object) -> object:
        current = self._round
        current.message.add(delta)
        current.is_plain &= not any(peek(delta, name) for name in _NOT_TEXT)
        if pieces := sequence(peek(delta, "tool_calls")):
            delta = changed(delta, tool_calls=[each for piece in pieces for each in self._shown_pieces(piece)] or None)
        if not current.places and any(name_of(call) == HIDDEN_TOOL for call in current.message.calls):
            delta = changed(delta, **_RECORDS)
        if text := string(peek(delta, "content")):
            if not current.has_text:
                delta = changed(delta, content=self._take_notice() + _gap(self._last_text, text) + text)
            current.has_text, self._last_text = True, text
        elif self._notice and peek(delta, "tool_calls"):
            delta = changed(delta, content=self._take_notice())
        # The SDKs add up the strings of all deltas, so a second role would make "assistantassistant".
        return delta if self._is_first_call else changed(delta, role=None)

    def _shown_pieces(self, piece: object) -> list[object]:
        current = self._round
        number = current.message.add_call(piece)
        if number in current.places:
            return [changed(piece, index=current.places[number])]
        current.unnamed.setdefault(number, []).append(piece)
        return [] if HIDDEN_TOOL.startswith(name_of(current.message.calls[number])) else self._released(number)

    def _released(self, number: int) -> list[object]:
        current = self._round
        pieces = current.unnamed.pop(number)
        if name_of(current.message.calls[number]) == HIDDEN_TOOL:
            return []
        place = current.places[number] = len(current.places)
        return [changed(piece, index=place) for piece in pieces]


def _choice(source: object) -> object:
    return next(iter(sequence(peek(source, "choices"))), None)


def _identity_of(source: object) -> Json:
    return {name: value for name in ("id", "created") if (value := peek(source, name))}


def _says_something(delta: object) -> bool:
    return any(mapping(plain(delta)).values())


def _gap(before: str, after: str) -> str:
    """Each round starts a paragraph, unless the model left space itself."""
    return "\n\n" if before[-1:].strip() and after[:1].strip() else ""


def _joined_fields(messages: list[object]) -> Json:
    fields: Json = {}
    for message in messages:
        for name in ("content", "reasoning_content"):
            if text := string(peek(message, name)):
                before = fields.get(name, "")
                fields[name] = before + _gap(before, text) + text
        for name in _LISTS:
            if entries := sequence(peek(message, name)):
                fields[name] = [*fields.get(name, ()), *entries]
    return fields


def _joined_usage(usage: object, earlier: list[object]) -> object:
    if not usage or not earlier:
        return usage
    usage = with_sums(usage, earlier, _SUMMED)
    return changed(usage, total_tokens=(peek(usage, "prompt_tokens") or 0) + (peek(usage, "completion_tokens") or 0))


def _finish_reason(reason: object, shows_calls: bool) -> object:
    return "stop" if reason == "tool_calls" and not shows_calls else reason


def _round_of(message: Json, reason: object) -> Round:
    calls = [read_call(call) for call in objects(message.get("tool_calls"))]
    hidden = [call for call in calls if call.name == HIDDEN_TOOL]
    return Round([as_history(message)], [] if reason in _CUT_SHORT else hidden, awaits_client=len(hidden) < len(calls))
