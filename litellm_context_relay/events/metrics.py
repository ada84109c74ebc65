"""Prometheus counters, made from events. They join the default registry, which LiteLLM serves at /metrics."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.util import find_spec
from itertools import permutations

from litellm_context_relay.config.values import NANO
from litellm_context_relay.events.event import Event
from litellm_context_relay.events.reporter import Reporter

MOST_NAMES = 1000
"""Combos and accounts can be added to a running proxy without end. Past this many, their label is `other`."""
_MOST_PAIRED = 8
"""In a combo of more accounts, the pairs for moves are too many to start at zero."""
_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5, 30)
_TOKENS = {
    "input_tokens": "Tokens that providers read, in every round and summary call.",
    "output_tokens": "Tokens that they wrote.",
    "cached_tokens": "Input tokens that came from a prompt cache.",
    "cold_tokens": "Input tokens that were read afresh because of a move or a new compaction.",
}


def watch(reporter: Reporter) -> None:
    """Counts the reporter's events in the metrics, if prometheus-client is installed."""
    if find_spec("prometheus_client"):
        reporter.listeners.append(_metrics().record)


def start_at_zero(accounts: Mapping[str, Sequence[str]]) -> None:
    """Makes the series of these combos and their accounts. `increase()` misses the count that a series is born with."""
    if find_spec("prometheus_client"):
        _metrics().start_at_zero(accounts)


class _Metrics:
    def __init__(self) -> None:
        from prometheus_client import Counter, Histogram

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(f"context_relay_{name}", text, ["combo", *labels])

        self._names: set[str] = set()
        self._started: Mapping[str, Sequence[str]] = {}
        self._requests = counter("requests", "Requests to a combo, served or ended by an error.", "account", "outcome")
        self._moves = counter("moves", "Sessions moved to another account.", "from_account", "to_account")
        self._handoffs = counter("handoffs", "Handoffs written or failed, and requests that carried one.", "outcome")
        self._compactions = counter("compactions", "Compactions made, by the step that made the history fit.", "rung")
        self._saved = counter("tokens_saved", "Input tokens that compaction took out of requests.")
        self._absorbed = counter("errors_absorbed", "Failed attempts of requests that were then served.", "account")
        self._recalls = counter("recalls", "Calls of relay_recall that the relay answered.")
        self._calls = counter("summary_calls", "Answered calls for a handoff or a compaction.", "account")
        self._summary_cost = counter("summary_cost_dollars", "What those calls cost, by LiteLLM's prices.", "account")
        self._cost = counter("cost_dollars", "What all calls cost, by LiteLLM's prices.", "account")
        self._tokens = {name: counter(name, text, "account") for name, text in _TOKENS.items()}
        self._degraded = counter("degraded_requests", "Requests handled without Redis, or past a fault of the relay.")
        self._overhead = Histogram(
            "context_relay_overhead_seconds", "The relay's own time before the first upstream call.", buckets=_BUCKETS
        )
        self._degraded.labels("")  # for a fault outside any combo

    def start_at_zero(self, accounts: Mapping[str, Sequence[str]]) -> None:
        for combo, ids in accounts.items():
            if ids != self._started.get(combo):
                self._start(self._label(combo), [self._label(each) for each in ids])
        self._started = accounts

    def _start(self, combo: str, accounts: list[str]) -> None:
        for counter in (self._degraded, self._recalls, self._saved):
            counter.labels(combo)
        for outcome in ("written", "failed", "carried"):
            self._handoffs.labels(combo, outcome)
        for rung in ("mask", "summary", "continuation"):
            self._compactions.labels(combo, rung)
        self._requests.labels(combo, "", "error")  # refused before any account was asked
        for account in accounts:
            for outcome in ("served", "error"):
                self._requests.labels(combo, account, outcome)
            for counter in (self._absorbed, self._calls, self._summary_cost, self._cost, *self._tokens.values()):
                counter.labels(combo, account)
        for pair in permutations(accounts if len(accounts) <= _MOST_PAIRED else (), 2):
            self._moves.labels(combo, *pair)

    def record(self, event: Event) -> None:
        combo, account = self._label(event.combo), self._label(event.account)
        for call in event.calls:
            used = self._label(call.account)
            self._cost.labels(combo, used).inc(call.nanodollars / NANO)
            for name, counter in self._tokens.items():
                if tokens := getattr(call, name):
                    counter.labels(combo, used).inc(tokens)
        if event.rung:
            self._compactions.labels(combo, event.rung).inc()
        if event.is_request:
            self._record_request(event, combo, account)
        elif event.kind in ("handoff", "handoff_failed"):
            self._handoffs.labels(combo, "written" if event.kind == "handoff" else "failed").inc()
        elif event.kind == "internal_error":
            self._degraded.labels(combo).inc()
        elif event.kind == "summary_call":
            self._calls.labels(combo, account).inc()
            self._summary_cost.labels(combo, account).inc(sum(call.nanodollars for call in event.calls) / NANO)

    def _record_request(self, event: Event, combo: str, account: str) -> None:
        self._requests.labels(combo, account, "served" if event.kind == "turn" else "error").inc()
        for attempt in event.failed if event.kind == "turn" else ():
            self._absorbed.labels(combo, self._label(attempt.account)).inc()
        if event.recalls:
            self._recalls.labels(combo).inc(event.recalls)
        if event.overhead is not None:
            self._overhead.observe(event.overhead)
        if event.tokens_before is not None and event.tokens_after is not None:
            self._saved.labels(combo).inc(max(event.tokens_before - event.tokens_after, 0))
        if event.moved:
            self._moves.labels(combo, self._label(event.previous), account).inc()
        if "handoff" in event.actions:
            self._handoffs.labels(combo, "carried").inc()
        if "degraded" in event.actions and not event.after_fault:
            self._degraded.labels(combo).inc()

    def _label(self, name: str | None) -> str:
        if name and name not in self._names:
            if len(self._names) >= MOST_NAMES or not name.isprintable():
                return "other"
            self._names.add(name)
        return name or ""


@cache  # a registry takes each name once
def _metrics() -> _Metrics:
    return _Metrics()
