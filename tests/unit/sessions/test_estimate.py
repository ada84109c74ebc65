import asyncio

from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.sessions.estimate import estimate
from litellm_context_relay.wire import read


def chat(*texts, system="Be brief."):
    turns = [{"role": ("user", "assistant")[at % 2], "content": text} for at, text in enumerate(texts)]
    return read("chat", {"messages": [{"role": "system", "content": system}, *turns]})


def size(conv, anchor=None):
    return asyncio.run(estimate(conv, anchor, load_tokens()))


def test_the_estimate_is_the_reported_usage_plus_what_is_new():
    first, later = (
        chat("one", "two", "three"),
        chat("one", "two", "three, amended", "four", "five", system="Be kind now."),
    )
    grown = later.total(load_tokens()) - first.total(load_tokens())
    assert size(later, size(first).reported(5000)).tokens == 5000 + grown


def test_usage_reported_for_another_history_does_not_count():
    edited = chat("one", "2", "three", "four", "five")
    assert size(edited, size(chat("one", "two", "three")).reported(5000)).tokens == edited.total(load_tokens())


def test_what_the_anchor_covers_is_not_counted_again():
    anchor = size(chat("one", "two", "three")).anchor
    later = chat("one", "two", "three", "four", "five")
    marked = anchor.model_copy(update={"counted": anchor.counted + 1000})
    assert size(later, marked).counted == later.total(load_tokens()) + 1000
