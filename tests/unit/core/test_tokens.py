import asyncio
import random
import threading

import pytest

from litellm_context_relay.core.tokens import INLINE_CHARS, TokenCounter, load_tokens
from tests.support.histories import prose


class Spy:
    """An encoding of one token a word, which notes where it is called."""

    def __init__(self):
        self.threads = []

    def encode_ordinary(self, text):
        self.threads.append(threading.current_thread())
        return text.split()


@pytest.mark.parametrize(("text", "count"), [("", 0), ("hello world", 2), ("<|endoftext|>", 7), ("\ud800", 1)])
def test_text_is_counted_as_plain_text(text, count):
    assert load_tokens().count(text) == count


def test_a_megabyte_of_spaces_does_not_crash_the_encoder():
    assert 0 < load_tokens().count(" " * 1_000_000) < 20_000


def test_a_count_that_is_in_use_stays_and_an_unused_one_is_dropped():
    tokens = TokenCounter(spy := Spy(), capacity=2)
    for text in "abacadaea":
        tokens.count(text)
    assert len(spy.threads) == 5
    tokens.count("b")
    assert len(spy.threads) == 6


@pytest.mark.parametrize(("size", "inline"), [(100, True), (INLINE_CHARS + 1, False)])
def test_much_new_text_is_counted_off_the_event_loop_and_only_once(size, inline):
    tokens, text = TokenCounter(spy := Spy()), "x" * size
    asyncio.run(tokens.warm([text]))
    calls = len(spy.threads)
    asyncio.run(tokens.warm([text]))
    tokens.count(text)
    assert len(spy.threads) == calls and (spy.threads[0] is threading.main_thread()) == inline


def test_a_clipped_text_fits_keeps_both_ends_and_shows_the_cut():
    rng, tokens = random.Random(1), load_tokens()
    for _ in range(150):
        dense = rng.randbytes(rng.randint(0, 300)).hex()
        text, limit = f"START {dense} {prose(rng, 400)}{' ' * rng.randint(0, 3000)}{dense} END", rng.randint(0, 900)
        clipped = tokens.clip(text, limit)
        assert tokens.count(clipped) <= limit
        if tokens.count(text) <= limit:
            assert clipped == text
        elif limit > 40:
            assert clipped.startswith("START") and clipped.endswith("END") and "characters cut" in clipped
