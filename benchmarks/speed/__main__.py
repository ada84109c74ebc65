"""Takes the measures one after another, and prints each row as it comes."""

import argparse
import asyncio
import sys
import tempfile
from pathlib import Path

from benchmarks import speed
from benchmarks.soak.servers import MODELS
from benchmarks.speed import rows
from benchmarks.speed.bench import Unmeasurable, open_bench
from benchmarks.speed.stall import stall
from benchmarks.speed.width import width
from litellm_context_relay.core.processes import StartError

MEASURES = (*rows.MEASURES, stall, width)


def _line(row):
    digits = 2 if row.unit == "x" else 0
    figure = f"{row.figure:.{digits}f}{row.unit}"
    target = f"{'at least' if row.at_least else 'at most'} {row.target:.{digits}f}{row.unit}"
    return f"{row.name:<50}{figure:>7}  {target:<16}{'met' if row.met else 'MISSED':<8}{row.detail}"


async def run(folder, api, stream, only):
    """Whether every target was met."""
    met = True
    print(f"The plugin beside stock LiteLLM: {api}, {'streamed' if stream else 'not streamed'}", flush=True)
    async with open_bench(folder, api, stream) as bench:
        for measure in (each for each in MEASURES if not only or each.__name__ in only):
            async for row in measure(bench):
                print(_line(row), flush=True)
                met &= row.met
    return met


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.speed", description=speed.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--api", choices=MODELS, default="chat", help="the API of clients and provider (default: chat)")
    parser.add_argument("--stream", action="store_true", help="stream the replies")
    names = [measure.__name__ for measure in MEASURES]
    parser.add_argument("--only", nargs="+", choices=names, metavar="ROW", help=f"some of: {', '.join(names)}")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="context-relay-speed-") as folder:
        try:
            met = asyncio.run(run(Path(folder), options.api, options.stream, options.only))
        except (StartError, Unmeasurable) as error:
            sys.exit(str(error))
    sys.exit(not met)


if __name__ == "__main__":
    main()
