"""Recall for one turn: its passages and hidden rounds, what earlier turns recalled, and the room for all of it."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from threading import Lock

from cachetools import TTLCache, cached

from litellm_context_relay.compaction.service import Compacted, FitRequest
from litellm_context_relay.core.errors import CannotFit
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.recall.answers import answer
from litellm_context_relay.recall.newest_turn import passages_for
from litellm_context_relay.recall.passages import render
from litellm_context_relay.recall.sources import Archive, Passage
from litellm_context_relay.recall.tool import TOOL_TOKENS, arguments_of, read_arguments, with_tool
from litellm_context_relay.sessions.thread import RecallCall, Recalled
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.edits import is_cached_to_its_end, last_input, with_text_after
from litellm_context_relay.wire.hidden_calls import Answered, round_items, with_earlier_calls
from litellm_context_relay.wire.joining import Round
from litellm_context_relay.wire.tools import tool_definitions
from litellm_context_relay.wire.values import as_text, digest_of

MAX_ROUNDS = 3
MAX_CALLS = 6
"""Of one round's calls, so many are answered."""
MAX_STORED = 60
"""Calls that stay in view for one conversation."""

_PASSAGES_SHARE, _PASSAGES_TOKENS = 0.6, 10_000
"""The most that a request's passages take: of the window, and in all, since no prompt cache holds them."""
_STAYING = 8
"""Passages that stay on later turns add up, so they get one part in so many of that."""
_MARGIN = 0.03
"""Passages leave this share of the window free, since the provider's count may be above ours."""
_CALL_SHARE, _CALL_TOKENS = 0.1, 4000
_ROUND_SHARES = (0.2, 0.1, 0.1)
"""The most of the window that one answer takes, and that all answers of each round take."""
_LEAST_TOKENS = 300
_SHRINKING = (1, 2, 4, 8)
"""What the answers' sizes are divided by, one after the other, until they fit."""
_FRAMING_TOKENS = 40
"""More than the items of a call and its result take beside their text."""
_TOO_MANY = f"Not searched: at most {MAX_CALLS} calls at once."
_LAST = "\nThat was the last search for now. Go on with what you have."


class Recall:
    """Each attempt calls `compact` and `extend`, each finished round `add`, and the turn's end `to_store`."""

    def __init__(
        self, history: Conversation, stored: Sequence[Recalled], tokens: TokenCounter, *, has_tool: bool
    ) -> None:
        """`history` is the request before its compaction, and `stored` what `to_store` gave on the last turn."""
        self._history, self._tokens, self._archive, self._has_tool = history, tokens, Archive(history), has_tool
        self._count = len(history.items) - history.lead
        self._earlier = [self._after_its_reply(each) for each in stored if self._is_from_this_history(each)]
        self._in_view, self._own = self._earlier, list[Recalled]()
        self._asked: list[tuple[Round, tuple[RecallCall, ...]]] = []
        self._waiting: tuple[RecallCall, ...] = ()
        self._first_choice: dict[str, list[Passage]] = {}
        self._window, self._shrunk_by, self._offered = 0, 1, False
        self.calls = 0
        """How often the model has called the tool in this turn."""

    async def compact(self, fit: Callable[[FitRequest], Awaitable[Compacted]], request: FitRequest) -> Compacted:
        """Calls `Compactions.fit` with less and less room for recall, so that recall never causes a refusal."""
        self._window, tool = request.window, TOOL_TOKENS * self._has_tool
        recalled, request = await in_thread(self._size_of_recalled), replace(request, passages=self._most_passages)
        for reserved in dict.fromkeys([*(tool + recalled // divisor for divisor in _SHRINKING), tool]):
            with suppress(CannotFit):
                return await fit(replace(request, reserved=reserved))
        return await fit(request)

    async def extend(
        self, fitted: Compacted, limit: int, *, signs_thinking: bool = False, gets_cache_mark: bool = False
    ) -> Compacted:
        """Adds the tool, what is still in view, this turn's rounds and its passages: as much of that as fits `limit`.

        `signs_thinking` says that the reply's thinking will be signed over the passages, and `gets_cache_mark`
        that LiteLLM will put a cache mark after them. Either way they then have to stay.
        """
        cached_whole = gets_cache_mark or is_cached_to_its_end(self._history)
        return await in_thread(self._extend, fitted, limit - fitted.after, signs_thinking, cached_whole)

    def leave_out(self, fitted: Compacted) -> Compacted:
        """The request goes without any of recall's additions."""
        self._in_view, self._own, self._offered = [], [], False
        return fitted

    def add(self, finished: Round) -> bool:
        """Takes a finished round, and says whether the model is to be called again."""
        if not (finished.hidden_calls and self._offered):
            return False
        self._offered = False
        self.calls += len(finished.hidden_calls)
        arguments = [read_arguments(call.arguments) for call in finished.hidden_calls[:MAX_CALLS]]
        share = min(_CALL_SHARE, _ROUND_SHARES[len(self._asked)] / len(arguments))
        budget = max(min(int(self._window * share), _CALL_TOKENS), _LEAST_TOKENS)
        calls = tuple(RecallCall(query=query, ref=ref, tokens=budget) for query, ref in arguments)
        if finished.awaits_client:
            self._waiting = calls
        else:
            self._asked.append((finished, calls))
        return not finished.awaits_client

    def to_store(self, *, queries: bool = True) -> tuple[Recalled, ...]:
        """What the next turn needs to show the same text: places in the history and, if allowed, the queries."""
        asked = [_shrunk(call, self._shrunk_by) for _, calls in self._asked for call in calls]
        calls = tuple(each for each in dict.fromkeys([*asked, *self._waiting]) if queries and (each.query or each.ref))
        own = (each.model_copy(update={"lookups": calls, "answered": not self._waiting}) for each in self._own)
        return (*(each for each in self._in_view if each.lookups or each.passages), *own)

    @property
    def _most_passages(self) -> int:
        return min(int(self._window * _PASSAGES_SHARE), _PASSAGES_TOKENS)

    def _is_from_this_history(self, recalled: Recalled) -> bool:
        """It is not if the client has gone back, or is asking for that very reply again."""
        history, reply = self._history, self._history.lead + recalled.count
        is_answered = 0 < recalled.count < self._count and history.items[reply].role == "assistant"
        return is_answered and history.prefix(reply) == recalled.prefix

    def _after_its_reply(self, recalled: Recalled) -> Recalled:
        """A turn's passages stay only if thinking was signed over them, or the prompt cache holds them."""
        is_signed = any(
            blob.kind == "thinking" for blob in self._history.items[self._history.lead + recalled.count].blobs
        )
        return recalled if is_signed or recalled.cached else recalled.model_copy(update={"passages": ()})

    def _size_of_recalled(self) -> int:
        texts = [each.arguments + each.text for recalled in self._earlier for each in self._answers_of(recalled)]
        texts += [self._text_of(each) for each in self._earlier if each.passages]
        this_turn = self._history.with_items(self._rounds(1)).size(self._tokens) if self._asked else 0
        return sum(self._tokens.count(text) + _FRAMING_TOKENS for text in texts) + this_turn

    def _extend(self, fitted: Compacted, room: int, signs_thinking: bool, cached_whole: bool) -> Compacted:
        base, offered = fitted.conversation, self._has_tool and len(self._asked) < MAX_ROUNDS
        usual = self._still_in_view(fitted)

        def with_all(recalled: list[Recalled], shrunk_by: int) -> tuple[Conversation, int]:
            conv = base.with_items([*self._with_recalled(base, recalled), *self._rounds(shrunk_by)])
            conv = with_tool(conv) if offered else conv
            return conv, conv.total(self._tokens) - fitted.after

        for earlier, shrunk_by in self._ways_to_fit(usual, fitted.pointer):
            conv, added = with_all(earlier, shrunk_by)
            if added <= room:
                break
        else:
            return self.leave_out(fitted)
        will_stay = signs_thinking or cached_whole or any(each.passages for each in self._earlier)
        passages = self._passages(fitted, earlier, room - added, will_stay)
        is_as_before = len(earlier) == len(usual) and shrunk_by == 1 and passages == self._first_choice[fitted.pointer]
        edition = digest_of(f"{self._count} {passages} {shrunk_by} {is_as_before}")[:12]
        edition = usual[-1].edition if usual and is_as_before else edition
        own = Recalled(
            count=self._count,
            prefix=self._history.prefix(len(self._history.items)),
            compaction=fitted.pointer,
            lookups=(),
            passages=tuple(passages),
            cached=cached_whole,
            edition=edition,
        )
        conv, added = with_all([*earlier, own], shrunk_by)
        self._in_view, self._own, self._shrunk_by, self._offered = earlier, [own], shrunk_by, offered
        variant = f"{fitted.variant}recall {offered} {edition}"
        return replace(fitted, conversation=conv, variant=variant, added=added, offers_recall=offered)

    def _passages(self, fitted: Compacted, earlier: list[Recalled], room: int, will_stay: bool) -> list[Passage]:
        """Every round gets the first one's passages, unless the tool's answers need their room."""
        first = self._first_choice.get(fitted.pointer)
        if first is not None and self._size_of(first) <= room:
            return first
        budget = max(self._most_passages // _STAYING, _LEAST_TOKENS) if will_stay else self._most_passages
        shown = [self._text_of(each) for each in earlier if each.passages]
        passages = []
        if last_input(fitted.conversation.items) is not None:
            budget = min(budget, room - int(self._window * _MARGIN))
            passages = passages_for(self._archive, fitted.conversation, shown, budget, self._tokens)
        passages = passages if self._size_of(passages) <= room else []
        self._first_choice.setdefault(fitted.pointer, passages)
        return passages

    def _size_of(self, passages: list[Passage]) -> int:
        return self._tokens.count(render(passages, self._archive, numbered=False)) + _FRAMING_TOKENS if passages else 0

    def _text_of(self, recalled: Recalled) -> str:
        return render([Passage(*each) for each in recalled.passages], self._archive, numbered=False)

    def _still_in_view(self, fitted: Compacted) -> list[Recalled]:
        """A new compaction ends what was recalled under the old one, but not a call that has yet to be answered."""
        kept = (each for each in self._earlier if self._history.lead + each.count >= fitted.start)
        return [each for each in kept if each.compaction == fitted.pointer or not each.answered]

    def _ways_to_fit(self, usual: list[Recalled], pointer: str) -> Iterator[tuple[list[Recalled], int]]:
        """First what the model has read before gives way, then the answers that it is waiting for get shorter."""

        def as_shown(recalled: Recalled, shrunk_by: int) -> Recalled:
            calls = tuple(_shrunk(call, shrunk_by) for call in recalled.lookups if self._has_tool)
            passages = recalled.passages if recalled.compaction == pointer else ()
            return recalled.model_copy(
                update={"compaction": pointer, "lookups": calls, "passages": passages, "answered": True}
            )

        if sum(len(each.lookups) for each in usual) <= MAX_STORED:
            yield [as_shown(each, 1) for each in usual], 1
        for shrunk_by in _SHRINKING:
            yield [as_shown(each, shrunk_by) for each in usual if not each.answered], shrunk_by
        yield [], _SHRINKING[-1]

    def _with_recalled(self, base: Conversation, recalled: list[Recalled]) -> list[Json]:
        """A compaction keeps the newest items one for one, so a place is counted from the end."""
        replies = [len(base.items) - (self._count - each.count) for each in recalled]
        raws = base.raws
        for each, reply in zip(recalled, replies, strict=True):
            if each.passages and (at := last_input(base.items[:reply])) is not None:
                raws[at] = with_text_after(base.api, raws[at], self._text_of(each))
        items, end = base.with_items(raws).items, len(raws)
        for each, reply in zip(reversed(recalled), reversed(replies), strict=True):
            if each.lookups:
                raws[reply:end], end = with_earlier_calls(base.api, items[reply:end], self._answers_of(each)), reply
        return raws

    def _answers_of(self, recalled: Recalled) -> list[Answered]:
        # Nine letters and digits make an id that every provider takes.
        ids = (digest_of(f"{recalled.prefix} {number}")[:9] for number in range(len(recalled.lookups)))
        return [
            self._answered(call_id, call, recalled.count) for call_id, call in zip(ids, recalled.lookups, strict=True)
        ]

    def _rounds(self, shrunk_by: int) -> list[Json]:
        raws: list[Json] = []
        for number, (finished, calls) in enumerate(self._asked, 1):
            made, note = finished.hidden_calls, _LAST * (number == MAX_ROUNDS)
            answers = [
                self._answered(each.id, _shrunk(call, shrunk_by), self._count, note)
                for each, call in zip(made, calls, strict=False)
            ]
            answers += [Answered(each.id, "{}", _TOO_MANY) for each in made[MAX_CALLS:]]
            raws += round_items(self._history, finished.items, answers)
        return raws

    def _answered(self, call_id: str, call: RecallCall, stop: int, note: str = "") -> Answered:
        read = self._history.prefix(self._history.lead + stop) + self._tools_digest
        text = _cached_answer(read, call, self._archive, stop, self._tokens)
        return Answered(call_id, arguments_of(call.query, call.ref), text + note)

    @cached_property
    def _tools_digest(self) -> str:
        return digest_of(as_text(tool_definitions(self._history)))


@cached(TTLCache(500, 600), key=lambda read, call, *_: (read, call), lock=Lock())
def _cached_answer(read: str, call: RecallCall, archive: Archive, stop: int, tokens: TokenCounter) -> str:
    """`read` is a digest of the history and the tools, so that later turns need not search again."""
    return answer(call, archive, stop, tokens)


def _shrunk(call: RecallCall, by: int) -> RecallCall:
    return call.model_copy(update={"tokens": max(call.tokens // by, min(call.tokens, _LEAST_TOKENS))})
