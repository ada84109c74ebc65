"""Puts a stored history and a request's own items together, with nothing lost or doubled. Pure."""

from collections import Counter
from itertools import groupby

from litellm_context_relay.core.records import Json
from litellm_context_relay.replay.chains import ChainItem
from litellm_context_relay.wire import Conversation, read
from litellm_context_relay.wire.opaque import COMPACTION_TYPES


def as_input(raws: list[Json]) -> Conversation:
    return read("responses", {"input": raws})


def unfold(items: list[ChainItem]) -> list[Json]:
    """The history that stored items stand for."""
    history: list[Json] = []
    for echo, run in groupby(items, key=lambda stored: stored.echo):
        raws = [stored.item for stored in run]
        history = merge(history, raws) if echo else history + raws
    return history


def merge(history: list[Json], echoes: list[Json]) -> list[Json]:
    """`history` is what a compaction item stood for, and `echoes` are the items that the client kept before it.

    Most of those repeat the history. The client's present leading items take the place of the old ones.
    """
    # The compaction item stands last, so that an environment item before it is seen as leading.
    old, new = as_input(history), as_input([*echoes, {"type": "compaction"}])
    start = old.lead if new.lead else 0
    held = Counter(map(old.digest, range(start, len(history))))
    fresh = []
    for index in range(new.lead, len(echoes)):
        if held[new.digest(index)] > 0:
            held[new.digest(index)] -= 1
        else:
            fresh.append(echoes[index])
    lead = echoes[: new.lead] if new.lead else history[: old.lead]
    return [*lead, *fresh, *history[old.lead :]]


def is_history(raw: Json) -> bool:
    """False for a compaction item, whose text is stored in full before it, and for the order to make one."""
    return raw.get("type") not in (*COMPACTION_TYPES, "compaction_trigger")
