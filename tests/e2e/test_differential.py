"""A short run of the differential test in `benchmarks.differential`."""

from collections import Counter

import pytest

from benchmarks.differential.cases import make_case
from benchmarks.differential.playing import compare
from benchmarks.differential.verdicts import Verdict


@pytest.mark.timeout(600)
def test_whatever_stock_litellm_serves_the_plugin_serves(simulator, tmp_path):
    turns = compare([make_case(seed) for seed in range(12)], simulator, tmp_path, settings={"max_wait": "6s"})
    assert [str(turn) for turn in turns if turn.verdict is Verdict.LOST] == []
    failed_over = Counter(turn.verdict for turn in turns if len(turn.stock.calls) > 1)
    assert failed_over[Verdict.BOTH] >= 3, "the cases no longer make stock LiteLLM fail over"
