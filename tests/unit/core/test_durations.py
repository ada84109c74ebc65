import math
import random

import pytest

from litellm_context_relay.core.durations import describe, parse_duration

READ = {90: 90, "33011.5": 33011.5, "20ms": 0.02, "1h2m3.5s": 3723.5, "5H": 18000, " 1h 30m ": 5400, "2 days": 172800}


@pytest.mark.parametrize(("text", "seconds"), READ.items())
def test_a_duration_is_read(text, seconds):
    assert parse_duration(text) == pytest.approx(seconds)


@pytest.mark.parametrize("text", [None, True, "", "soon", "-5s", -1, math.nan, math.inf, "1h30", "1 5m", "5 parsecs"])
def test_anything_else_is_unknown(text):
    assert parse_duration(text) is None


def test_a_description_has_the_two_largest_units():
    described = [describe(seconds) for seconds in (-3, 0.2, 61, 3600, 8070, 86460, 90000, math.inf)]
    assert described == ["0s", "1s", "1m 1s", "1h", "2h 14m", "1d", "1d 1h", "never"]


def test_a_description_reads_back_as_nearly_the_same_duration():
    rng = random.Random(0)
    for seconds in (rng.randrange(1, 10 ** rng.randint(1, 7)) for _ in range(500)):
        assert 0.95 * seconds <= parse_duration(describe(seconds)) <= seconds
