"""Recall for one turn: what earlier turns recalled, this turn's hidden rounds, and the room that all of it takes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from litellm_context_relay.compaction.service import Compacted
from litellm_context_relay.core.idle_cache import IdleCache
from litellm_context_relay.core.records import Json
from litellm_context_relay.core.threads import in_thread
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.recall.answers import answer
from litellm_context_relay.recall.items import Answered, round_items, with_earlier_calls
from litellm_context_relay.recall.sources import Archive
from litellm_context_relay.recall.tool import arguments_of, definition, read_arguments, with_tool
from litellm_context_relay.sessions.thread import Lookup, Recalled
from litellm_context_relay.wire import Conversation
from litellm_context_relay.wire.joining import Round
from litellm_context_relay.wire.tools import tool_definitions
from litellm_context_relay.wire.values import as_text, digest_of

MAX_ROUNDS = 3
MAX_CALLS = 6
"""Of one round's calls, so many are answered."""
MAX_STORED = 60
"""Calls that stay in view for one conversation."""

_CALL_SHARE, _CALL_TOKENS = 0.1, 4000
_ROUND_SHARES = (0.2, 0.1, 0.1)
"""The most of the window that one answer takes, and that all answers of each round take."""
_LEAST_TOKENS = 200
_SHRINKING = (1, 2, 4, 8)
"""What the answers' sizes are divided by, one after the other, until they fit."""
_FRAMING_TOKENS = 40
"""More than the items of a call and its result take beside their text."""
_TOO_MANY = f"Not searched: at most {MAX_CALLS} calls at once."
_LAST = "\nThat was the last search for now. Go on with what you have."

_answers: IdleCache[tuple[str, str, Lookup], str] = IdleCache(500)
"""By the digests of the history and the tools that were read, so that later turns need not search again."""


@dataclass(frozen=True, slots=True)
class Extended:
    """A compacted request with recall's part in it."""

    conversation: Conversation
    tokens: int
    """How many were added."""
    offered: bool
    variant: str
    """Names the form of what was added, since thinking is signed over the tools and the earlier text."""


@dataclass(frozen=True, slots=True)
class _Asked:
    """A round of this turn, and what its calls ask for."""

    round: Round
    lookups: tuple[Lookup, ...]


class Recall:
    """Each attempt calls `rooms_wanted` and `extend`, each finished round `add`, and the turn's end `to_store`."""

    def __init__(self, history: Conversation, stored: Sequence[Recalled], tokens: TokenCounter) -> None:
        """`history` is the request before its compaction, and `stored` what `to_store` gave on the last turn."""
        self._history, self._tokens, self._archive = history, tokens, Archive(history)
        self._earlier = [each for each in stored if self._is_from_this_history(each)]
        self._in_view = self._earlier
        self._asked: list[_Asked] = []
        self._waiting: tuple[Lookup, ...] = ()
        self._window, self._compaction, self._shrunk_by, self._offered = 0, "", 1, False
        self.calls = 0
        """How often the model has called the tool in this turn."""

    async def rooms_wanted(self) -> list[int]:
        """How many tokens a compaction should leave free: enough for everything, then less and less, down to none."""
        tool = self._tokens.count(as_text(definition(self._history.api))) + 1
        if not (self._earlier or self._asked):
            return [tool, 0]
        whole = await in_thread(self._size_of_answers)
        return [*(tool + whole // divisor for divisor in _SHRINKING), tool, 0]

    async def extend(self, fitted: Compacted, *, window: int, limit: int) -> Extended:
        """Adds the tool, what is still in view and this turn's rounds: as much of that as fits `limit`."""
        self._window, self._compaction = window, fitted.pointer
        extended = await in_thread(self._extend, fitted, limit - fitted.after)
        self._offered = extended.offered
        return extended

    def add(self, finished: Round) -> bool:
        """Takes a finished round, and says whether the model is to be called again."""
        if not (finished.hidden_calls and self._offered):
            return False
        self._offered = False
        self.calls += len(finished.hidden_calls)
        calls = finished.hidden_calls[:MAX_CALLS]
        share = min(_CALL_SHARE, _ROUND_SHARES[len(self._asked)] / len(calls))
        budget = max(min(int(self._window * share), _CALL_TOKENS), _LEAST_TOKENS)
        arguments = (read_arguments(call.arguments) for call in calls)
        lookups = tuple(Lookup(query=query, ref=ref, tokens=budget) for query, ref in arguments)
        if finished.awaits_client:
            self._waiting = lookups
        else:
            self._asked.append(_Asked(finished, lookups))
        return not finished.awaits_client

    def to_store(self) -> tuple[Recalled, ...]:
        """The queries and refs that the next turn needs to show the same text again."""
        asked = [_shrunk(lookup, self._shrunk_by) for each in self._asked for lookup in each.lookups]
        stored = list(self._in_view)
        if lookups := tuple(each for each in dict.fromkeys([*asked, *self._waiting]) if each.query or each.ref):
            end = len(self._history.items)
            stored.append(
                Recalled(
                    count=end - self._history.lead,
                    prefix=self._history.prefix(end),
                    compaction=self._compaction,
                    lookups=lookups,
                    answered=not self._waiting,
                )
            )
        while sum(len(each.lookups) for each in stored) > MAX_STORED:
            del stored[0]
        return tuple(stored)

    def _is_from_this_history(self, recalled: Recalled) -> bool:
        """It is not if the client has gone back, or is asking for that very reply again."""
        history, reply = self._history, self._history.lead + recalled.count
        if not (recalled.lookups and history.lead < reply < len(history.items)):
            return False
        return history.items[reply].role == "assistant" and history.prefix(reply) == recalled.prefix

    def _size_of_answers(self) -> int:
        answers = [answered for each in self._earlier for answered in self._answers_of(each)]
        size = sum(self._tokens.count(each.arguments) + self._tokens.count(each.text) for each in answers)
        this_turn = self._history.with_items(self._rounds(1)).size(self._tokens)
        return size + len(answers) * _FRAMING_TOKENS + this_turn

    def _extend(self, fitted: Compacted, room: int) -> Extended:
        base, offered = fitted.conversation, len(self._asked) < MAX_ROUNDS
        before, usual = base.total(self._tokens), self._still_in_view(fitted)
        for earlier, shrunk_by in self._ways_to_fit(usual):
            conv = base.with_items([*self._with_earlier(base, earlier), *self._rounds(shrunk_by)])
            conv = with_tool(conv) if offered else conv
            if (added := conv.total(self._tokens) - before) <= room:
                self._in_view, self._shrunk_by = earlier, shrunk_by
                as_usual = offered and len(earlier) == len(usual) and not (self._asked and shrunk_by > 1)
                variant = "recall" if as_usual else f"recall {offered} {len(earlier)} {shrunk_by}"
                return Extended(conv, added, offered, variant)
        self._in_view = []
        return Extended(base, 0, offered=False, variant="")

    def _still_in_view(self, fitted: Compacted) -> list[Recalled]:
        """A new compaction ends what was recalled under the old one, but not a call that has yet to be answered."""
        return [
            each
            for each in self._earlier
            if self._history.lead + each.count >= fitted.start
            and (each.compaction == fitted.pointer or not each.answered)
        ]

    def _ways_to_fit(self, usual: list[Recalled]) -> Iterator[tuple[list[Recalled], int]]:
        """First what the model has read before gives way, then the answers that it is waiting for get shorter."""
        unread = [each for each in usual if not each.answered]
        yield [self._as_shown(each, 1) for each in usual], 1
        for shrunk_by in _SHRINKING:
            yield [self._as_shown(each, shrunk_by) for each in unread], shrunk_by
        yield [], _SHRINKING[-1]

    def _as_shown(self, recalled: Recalled, shrunk_by: int) -> Recalled:
        lookups = tuple(_shrunk(lookup, shrunk_by) for lookup in recalled.lookups)
        return Recalled(count=recalled.count, prefix=recalled.prefix, compaction=self._compaction, lookups=lookups)

    def _with_earlier(self, base: Conversation, earlier: list[Recalled]) -> list[Json]:
        """A compaction keeps the newest items one for one, so a place is counted from the end."""
        raws: list[Json] = []
        end = len(base.items)
        for each in reversed(earlier):
            start = len(base.items) - (len(self._history.items) - self._history.lead - each.count)
            raws[:0] = with_earlier_calls(base.api, base.items[start:end], self._answers_of(each))
            end = start
        return [*(item.raw for item in base.items[:end]), *raws]

    def _answers_of(self, recalled: Recalled) -> list[Answered]:
        stop = self._history.lead + recalled.count
        # Nine letters and digits make an id that every provider takes.
        ids = (digest_of(f"{recalled.prefix} {number}")[:9] for number in range(len(recalled.lookups)))
        return [self._answered(call_id, lookup, stop) for call_id, lookup in zip(ids, recalled.lookups, strict=True)]

    def _rounds(self, shrunk_by: int) -> list[Json]:
        raws: list[Json] = []
        for number, asked in enumerate(self._asked, 1):
            calls, stop, note = asked.round.hidden_calls, len(self._history.items), _LAST * (number == MAX_ROUNDS)
            answers = [
                self._answered(call.id, _shrunk(lookup, shrunk_by), stop, note)
                for call, lookup in zip(calls, asked.lookups, strict=False)
            ]
            answers += [Answered(call.id, "{}", _TOO_MANY) for call in calls[MAX_CALLS:]]
            raws += round_items(self._history, asked.round.items, answers)
        return raws

    def _answered(self, call_id: str, lookup: Lookup, stop: int, note: str = "") -> Answered:
        key = (self._history.prefix(stop), self._tools_digest, lookup)
        if (text := _answers.get(key)) is None:
            _answers.put(key, text := answer(lookup, self._archive, stop, self._tokens))
        return Answered(call_id, arguments_of(lookup.query, lookup.ref), text + note)

    @cached_property
    def _tools_digest(self) -> str:
        return digest_of(as_text(tool_definitions(self._history)))


def _shrunk(lookup: Lookup, by: int) -> Lookup:
    tokens = max(lookup.tokens // by, min(lookup.tokens, _LEAST_TOKENS))
    return Lookup(query=lookup.query, ref=lookup.ref, tokens=tokens)
