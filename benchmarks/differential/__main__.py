"""Runs the differential test, prints its counts, and exits with 1 if a turn was lost."""

import tempfile
from collections import Counter
from contextlib import closing
from pathlib import Path

import click

from benchmarks.differential.cases import make_case
from benchmarks.differential.playing import compare
from benchmarks.differential.verdicts import Verdict
from litellm_context_relay.demo.simulator.control import Control, start_simulator

BATCH = 200
"""Cases for one pair of proxies. LiteLLM starts slowly with many deployments."""


@click.command()
@click.option("--cases", default=200, show_default=True, help="How many cases to play.")
@click.option("--first", default=0, show_default=True, help="The seed of the first case.")
@click.option("--verbose", is_flag=True, help="Describe every turn that the plugin did not serve.")
def main(cases, first, verbose):
    counts, seeds = Counter(), range(first, first + cases)
    for start in range(0, cases, BATCH):
        for turn in _batch(seeds[start : start + BATCH]):
            counts[turn.verdict] += 1
            if turn.verdict is Verdict.LOST or (verbose and not turn.relay.served):
                print(turn, flush=True)
    print(f"\n{cases} cases, {counts.total()} turns")
    for verdict in Verdict:
        print(f"{counts[verdict]:>6}  {verdict}")
    raise SystemExit(bool(counts[Verdict.LOST]))


def _batch(seeds):
    with (
        tempfile.TemporaryDirectory(prefix="differential-") as folder,
        start_simulator(Path(folder)) as simulator,
        closing(Control(simulator.wait().url)) as control,
    ):
        return compare([make_case(seed) for seed in seeds], control, Path(folder))


main()
