"""How much of what an agent needs next is still in view in a small window, against tail truncation?

    python -m benchmarks.continuity SESSION... [--window 16000] [--api chat]

Replays recorded sessions through compaction and recall, from 60,000 to 200,000 tokens of history. The summary model
says nothing and no model asks for a recall, so only what code puts in view counts. The baseline fills the whole window
with the newest steps.

Sessions are in ~/.pi/agent/sessions, ~/.claude/projects and ~/.codex/sessions. Nothing leaves this machine.
"""

import argparse
import asyncio
import json
import re
import statistics
import sys
import time
from collections import Counter

from benchmarks.recordings import read_steps
from benchmarks.transcripts import body_of, items_of
from litellm_context_relay.compaction.cache import CompactionCache
from litellm_context_relay.compaction.service import Compactions, FitRequest
from litellm_context_relay.config.settings import read_settings
from litellm_context_relay.core.records import Scope
from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.recall.service import Recall
from litellm_context_relay.recall.words import LINE_NUMBER
from litellm_context_relay.sessions.stored_text import StoredText
from litellm_context_relay.store.connect import connect
from litellm_context_relay.store.keys import Keys
from litellm_context_relay.store.locks import Locks
from litellm_context_relay.summary.arguments import arguments_of, texts_of
from litellm_context_relay.summary.model import Answer
from litellm_context_relay.summary.summariser import Summariser
from litellm_context_relay.wire import read

MEASURES = {
    "user": "the user's messages so far (up to 500 tokens each)",
    "newest": "newest tool results (up to a fifth of the window)",
    "names": "known names that the next ten calls use",
    "lines": "lines that their edits quote",
    "edits": "whole, exact quotes of their edits",
}
CALLS_AHEAD = 10
LONGEST_MESSAGE = 500
FEWEST = 20
"""A session counts towards the mean of a measure if it asks for that many things."""
SHORTEST_QUOTE = 21
SOURCE_FILE = re.compile(r"[\w-]+\.(?:tsx?|jsx?|json|md|py|go|rs|toml|yaml|yml)\b")
CODE_WORD = re.compile(r"[A-Za-z]*[a-z][A-Z]\w*|[A-Za-z]+_\w+")
OLD_TEXT = re.compile(r"old_?(?:str|string|text)", re.I)
FILE_UPDATE = re.compile(r"^\*\*\* Update File: .*\n((?:[ +@-].*\n|\n)*)", re.M)


class SilentModel:
    name, window = "silent", 200_000

    def __init__(self):
        self.calls = 0

    def affords(self, calls, tokens):
        return True

    async def ask(self, prompt):
        self.calls += 1
        return Answer('{"summary": "Nothing to report."}')


def open_compactions():
    """On the embedded store."""
    redis, keys = connect(None, None), Keys("benchmark")
    cache = CompactionCache(redis, keys, StoredText(redis, keys, read_settings(None)), time.time)
    return Compactions(cache, Locks(redis, keys), load_tokens())


async def shorten(compactions, conv, window, model, pointer=None):
    """A turn's compaction, and the `Recall` that adds its passages."""
    tokens, scope = load_tokens(), Scope("caller", "combo", "session")
    options = {"window": window, "limit": window, "summariser": Summariser([model], tokens), "ttl": 3600}
    recall = Recall(conv, (), tokens, has_tool=False)
    return await recall.compact(compactions.fit, FitRequest(scope, conv, pointer=pointer, **options)), recall


class Text:
    """Some text in the three forms in which it is searched. Line numbers are left out, so they cost no side a quote."""

    def __init__(self, pieces):
        self.exact = "\n".join(LINE_NUMBER.sub("", piece) for piece in pieces)
        self.words = " ".join(re.findall(r"[\w.-]+", self.exact))
        distinct = set(self.words.split())
        self.names = {name for word in distinct for name in SOURCE_FILE.findall(word)}
        self.names |= {part for word in distinct for part in re.split("[.-]", word) if CODE_WORD.fullmatch(part)}

    def __iadd__(self, other):
        self.exact += "\n" + other.exact
        self.words += " " + other.words
        self.names |= other.names
        return self

    def form(self, measure):
        return {"names": self.names, "edits": self.exact}.get(measure, self.words)


def text_of(steps):
    pieces = []
    for step in steps:
        pieces += [step.text, *(text for tool in step.tools for text in (*texts_of(tool.arguments), tool.output))]
    return Text(pieces)


def text_sent(conv):
    pieces = []
    for item in conv.items:
        pieces += [item.text, *(result.text for result in item.results)]
        pieces += [text for call in item.calls for text in texts_of(arguments_of(call))]
    return Text(pieces)


def quotes_in(arguments):
    """The old text of each replacement, and of each hunk of a patch."""
    edits = arguments.get("edits")
    parts = [part for part in (edits if isinstance(edits, list) else [arguments]) if isinstance(part, dict)]
    quotes = [text for part in parts for key, text in part.items() if OLD_TEXT.fullmatch(key) and isinstance(text, str)]
    for body in (body for text in texts_of(arguments) for body in FILE_UPDATE.findall(text)):
        hunks = (hunk.splitlines() for hunk in re.split(r"(?m)^@@.*\n", body))
        quotes += ("\n".join(line[1:] for line in lines if not line.startswith("+")) for lines in hunks)
    return quotes


def wanted_next(steps, past):
    """What the next calls use that they could only have had from `past`."""
    wanted = {"names": set(), "lines": set(), "edits": set()}
    met, calls = Text([]), 0
    for step in steps:
        for tool in step.tools[: CALLS_AHEAD - calls]:
            quotes = quotes_in(tool.arguments)
            lines = [Text([line]).words for quote in quotes for line in quote.splitlines()]
            used = {"names": Text(texts_of(tool.arguments)).names, "lines": lines, "edits": quotes}
            for measure, found in used.items():
                telling = (each for each in found if measure == "names" or len(each) >= SHORTEST_QUOTE)
                wanted[measure] |= {x for x in telling if x in past.form(measure) and x not in met.form(measure)}
        if (calls := calls + len(step.tools)) >= CALLS_AHEAD:
            break
        met += text_of([step])
    return wanted


def requests(steps, sizes, window, start, stop):
    """Each point at which the agent asked the model, and what should then be in view."""
    past, typed = Text([]), set()
    for at in range(1, len(steps)):
        last = steps[at - 1]
        past += text_of([last])
        typed |= {Text([last.text]).words} if last.role == "user" and sizes[at - 1] <= LONGEST_MESSAGE else set()
        if (size := sum(sizes[:at])) > stop:
            return
        if size > start and steps[at].role == "assistant" and (last.role == "user" or last.tools):
            newest = {Text([tool.output]).words for tool in last.tools if sizes[at - 1] <= window / 5}
            yield at, {"user": typed - {""}, "newest": newest - {""}, **wanted_next(steps[at:], past)}


def truncated(steps, sizes, window):
    start = len(steps)
    while start and (window := window - sizes[start - 1]) >= 0:
        start -= 1
    return steps[start:]


async def measure(steps, api, window, start=60_000, stop=200_000):
    """None if the session has no request in that range."""
    tokens, compactions, model = load_tokens(), open_compactions(), SilentModel()
    items = [items_of(api, step, number) for number, step in enumerate(steps)]
    sizes = [read(api, body_of(api, each)).size(tokens) for each in items]
    asked, ours, tail, points, rewrites, pointer = Counter(), Counter(), Counter(), [], 0, None
    for at, wanted in requests(steps, sizes, window, start, stop):
        conv = read(api, body_of(api, [item for each in items[:at] for item in each]))
        compacted, recall = await shorten(compactions, conv, window, model, pointer)
        sent = (await recall.extend(compacted, window)).conversation
        rewrites, pointer = rewrites + (compacted.fresh and bool(points)), compacted.pointer
        points.append(at)
        asked.update({measure: len(needs) for measure, needs in wanted.items()})
        baseline = text_of(truncated(steps[:at], sizes[:at], window))
        for score, view in ((ours, text_sent(sent)), (tail, baseline)):
            score.update({kind: sum(need in view.form(kind) for need in needs) for kind, needs in wanted.items()})
    if not points:
        return None
    room = sum(sizes[points[0] : points[-1]]) / max(1, rewrites) / window
    shares = {kind: {"ours": ours[kind] / n, "tail": tail[kind] / n, "of": n} for kind, n in asked.items() if n}
    return {"requests": len(points), "rewrites": rewrites, "summaries": model.calls, "room": room, "kept": shares}


def mean_of(results):
    rows = {
        kind: [r["kept"][kind] for r in results if r["kept"].get(kind, {"of": 0})["of"] >= FEWEST] for kind in MEASURES
    }
    kept = {
        kind: {side: statistics.mean(row[side] for row in found) for side in ("ours", "tail")}
        | {"of": sum(row["of"] for row in found)}
        for kind, found in rows.items()
        if found
    }
    totals = {name: sum(result[name] for result in results) for name in ("requests", "rewrites", "summaries")}
    return totals | {"room": statistics.mean(result["room"] for result in results), "kept": kept}


def show(name, result):
    print(f"\n{name}\n{'Still in view':<52}{'compacted':>10}{'truncated':>11}{'of':>8}")
    for kind, row in result["kept"].items():
        print(f"{MEASURES[kind]:<52}{row['ours']:>10.1%}{row['tail']:>11.1%}{row['of']:>8}")
    print(
        f"{result['requests']} requests, {result['rewrites']} rewrites of the prompt, {result['summaries']} summary "
        f"calls. New history between rewrites: {result['room']:.1%} of the window."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sessions", nargs="+", help="session files of pi, Claude Code or Codex")
    parser.add_argument("--window", type=int, default=16_000)
    parser.add_argument("--api", choices=("chat", "responses", "messages"), default="chat")
    parser.add_argument("--start", type=int, default=60_000, help="tokens of history before the first request")
    parser.add_argument("--stop", type=int, default=200_000, help="tokens of history after which to stop")
    parser.add_argument("--json", action="store_true")
    options, results = parser.parse_args(), {}
    for path in options.sessions:
        try:
            steps = read_steps(path)
        except (OSError, ValueError) as error:
            parser.error(f"cannot read {path}: {error}")
        if result := asyncio.run(measure(steps, options.api, options.window, options.start, options.stop)):
            results[path] = result
        else:
            print(f"{path} has no request after its first {options.start:,} tokens; see --start.", file=sys.stderr)
    if len(results) > 1:
        results["Mean of the sessions"] = mean_of(list(results.values()))
    if options.json:
        print(json.dumps(results))
    else:
        for name, result in results.items():
            show(name, result)
    return 0 if results else 1


if __name__ == "__main__":
    sys.exit(main())
