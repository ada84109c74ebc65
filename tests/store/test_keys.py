import random
import re

import pytest

from litellm_context_relay.core.records import Scope
from litellm_context_relay.store.keys import Keys

PIECES = [*"ab:{}%#*?[]\\ \n/é", "", "%3A", "\ud83d", "\ude00", "😀", "x" * 199]


@pytest.mark.parametrize("name", ["s1", "0b9f6f0e-52c1-4d0c-9a5e-0c1f3b7f8a11", "gpt-5.5", "openai/gpt-4.1"])
def test_plain_ids_stay_readable(keys, name):
    assert keys.key("quota", name) == f"context_relay:quota:{name}"
    assert keys.key("quota", "a", tag=name) == f"context_relay:quota:{{{name}}}:a"
    assert keys.scoped("handoff", Scope("c", name, name), "p") == f"context_relay:handoff:{name}:{{{name}}}:c:p"


def test_odd_parts_never_collide_or_forge_a_tag_or_a_pattern(keys):
    rng, seen = random.Random(1), {}

    def text():
        return "".join(rng.choices(PIECES, k=rng.randrange(4)))

    for _ in range(20_000):
        parts, tag = tuple(text() for _ in range(rng.randrange(3))), rng.choice([None, text()])
        key = keys.key("kind", *parts, tag=tag)
        assert seen.setdefault(key, (parts, tag)) == (parts, tag)
        safe = r"[\w.~/@+=%#-]{1,200}"
        shape = "context_relay:kind" + ("" if tag is None else rf":\{{{safe}\}}") + f":{safe}" * len(parts)
        assert re.fullmatch(shape, key, re.ASCII)


def test_a_session_cannot_reach_into_another_callers_key(keys):
    assert keys.scoped("k", Scope("eve", "c", "s}:alice")) == "context_relay:k:c:{s%7D%3Aalice}:eve"


def test_a_prefix_keeps_its_colons_but_cannot_set_a_tag():
    assert Keys("team:{a}:").pattern("handoff", "gpt*") == "team:%7Ba%7D:handoff:gpt%2A:*"
