"""Recall by itself: the removed passages that best match what the user just typed, or the agent just did."""

from collections import defaultdict

from litellm_context_relay.compaction import turn_starts
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.recall.passages import choose
from litellm_context_relay.recall.search import search
from litellm_context_relay.recall.sources import Archive, Passage
from litellm_context_relay.recall.words import terms_of
from litellm_context_relay.wire import Conversation

_TASK = 0
_TURNS = 4
_FADE = 0.5
_FADE_USER = 0.2
_SHORT = 50
_POWER = 1
_RECENT = 1.0
_RECENT_USER = 0.0
_READ = 20_000


def passages_for(
    archive: Archive, sent: Conversation, staying: list[str], budget: int, tokens: TokenCounter
) -> list[Passage]:
    """`sent` is the compacted request. What it still shows is left out."""
    conv = archive.conv
    own, kept = set(map(id, conv.items)), set(map(id, sent.items))
    changed = (text for at, item in enumerate(sent.items) if id(item) not in own for text in sent.texts(at, at + 1))
    shown = "\n".join([*changed, *staying])
    removed = [at for at, item in enumerate(conv.items[conv.lead :]) if id(item) not in kept]
    ranked = search(_query(archive), archive, removed, recency=_RECENT if conv.in_tool_loop else _RECENT_USER)
    return choose((each for each in ranked if archive.text(each) not in shown), archive, budget, tokens, sent.texts())


def _query(archive: Archive) -> dict[int, float]:
    conv, weights = archive.conv, defaultdict[int, float](float)
    stop, weight = len(conv.items), 1.0
    for start in reversed([conv.lead, *turn_starts(conv)][-_TURNS:]):
        for item in range(start - conv.lead, stop - conv.lead):
            for source in archive.of_item(item):
                terms = terms_of(source.text[:_READ])
                share = weight / max(len(terms) / _SHORT, 1) ** _POWER
                for term in terms:
                    weights[term] = max(weights[term], share)
        stop, weight = start, weight * (_FADE if conv.in_tool_loop else _FADE_USER)
    if conv.in_tool_loop and _TASK:
        plan = next((c.arguments for i in reversed(conv.items) for c in i.calls if "todo" in c.name.lower() or "plan" in c.name.lower()), "")
        for text in (conv.items[conv.last_typed].text[:_READ], plan):
            terms = terms_of(text)
            for term in terms:
                weights[term] = max(weights[term], _TASK / max(len(terms) / _SHORT, 1) ** _POWER)
    return weights
