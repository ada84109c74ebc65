"""Recall by itself: the removed passages that best match what the user just typed, or the agent just did."""

from collections import defaultdict

from litellm_context_relay.compaction.required import turn_starts
from litellm_context_relay.core.tokens import TokenCounter
from litellm_context_relay.recall.passages import choose
from litellm_context_relay.recall.search import search
from litellm_context_relay.recall.sources import Archive, Passage
from litellm_context_relay.recall.words import terms_of
from litellm_context_relay.wire import Conversation

_TURNS = 4
"""The query is made of so many of the newest turns."""
_OLDER_IN_A_LOOP, _OLDER_IN_A_CHAT = 0.5, 0.2
"""The weight of a turn against the one after it. A user changes the subject more often than an agent does."""
_SHORT = 50
"""Terms. Those of a longer text share the weight of so many, or one file would drown what the agent said."""
_MOST_READ = 20_000  # characters of each text


def passages_for(
    archive: Archive, sent: Conversation, staying: list[str], budget: int, tokens: TokenCounter
) -> list[Passage]:
    """`sent` is the compacted request, and `staying` the passages of earlier turns. What those show is left out."""
    conv = archive.conv
    own, kept = set(map(id, conv.items)), set(map(id, sent.items))
    changed = (text for at, item in enumerate(sent.items) if id(item) not in own for text in sent.texts(at, at + 1))
    shown = "\n".join([*changed, *staying])
    removed = [at for at, item in enumerate(conv.items[conv.lead :]) if id(item) not in kept]
    ranked = search(_query(archive), archive, removed, for_agent=conv.in_tool_loop)
    new = (each for each in ranked if archive.text(each, numbered=False) not in shown)
    return choose(new, archive, budget, tokens, sent.texts(), numbered=False)


def _query(archive: Archive) -> dict[int, float]:
    conv, weights = archive.conv, defaultdict[int, float](float)
    stop, weight = len(conv.items), 1.0
    for start in reversed([conv.lead, *turn_starts(conv)][-_TURNS:]):
        for item in range(start - conv.lead, stop - conv.lead):
            for source in archive.of_item(item):
                terms = terms_of(source.text[:_MOST_READ])
                share = weight / max(len(terms) / _SHORT, 1)
                for term in terms:
                    weights[term] = max(weights[term], share)
        stop, weight = start, weight * (_OLDER_IN_A_LOOP if conv.in_tool_loop else _OLDER_IN_A_CHAT)
    return weights
