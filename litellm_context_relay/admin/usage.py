"""The report: what the relay did in a span of time, who used the accounts, and what that cost."""

from collections import Counter, defaultdict
from collections.abc import Mapping

from litellm_context_relay.admin.lookup import Combos, find_combos
from litellm_context_relay.admin.views import SenderView, Time, View
from litellm_context_relay.config.values import NANO
from litellm_context_relay.events.tally import HOUR, KEPT_FOR, Row
from litellm_context_relay.relay.services import Services

_DEFAULT_SPAN = 24 * HOUR
_MOST_CALLERS = 5000
"""Past so many rows, further end users are left in their caller's own row."""


class UsageView(View):
    requests: int = 0
    input_tokens: int = 0
    """Of every round and summary call, cached ones included. Where a provider reports none, our own count."""
    output_tokens: int = 0
    cost: float = 0
    """In dollars, by LiteLLM's prices, summary calls included."""


class AccountUsage(UsageView):
    account: str | None


class CallerUsage(UsageView, SenderView):
    end_user: str | None
    """Null in the row for the rest of a caller's requests."""
    accounts: list[AccountUsage]


class UsageReport(UsageView):
    now: Time
    since: Time
    """The start of the first hour that is counted."""
    cached_tokens: int = 0
    """Input that providers read from their prompt caches."""
    cold_tokens: int = 0
    """Input that was read afresh because of a move or a new compaction."""
    errors: int = 0
    """Requests that ended in an error."""
    errors_absorbed: int = 0
    """Failed attempts of requests that were then served."""
    moves: int = 0
    handoffs: int = 0
    compactions: int = 0
    recalls: int = 0
    tokens_saved: int = 0
    """Input tokens that compaction took out of requests."""
    summary_calls: int = 0
    summary_cost: float = 0
    """The part of `cost` that was for summaries."""
    observed_requests: int = 0
    """Requests in observe mode. For those, the counts are of what the relay would have done."""
    callers: list[CallerUsage]
    """One row for each caller and end user, the heaviest user of tokens first."""


async def usage_report(services: Services, combos: Combos, combo: str | None, since: float | None) -> UsageReport:
    """Counts whole hours, by default those of the last day. Raises StoreError."""
    find_combos(combos, combo)
    tally, now = services.reporter.tally, services.clock()
    start = max(now - _DEFAULT_SPAN if since is None else since, now - KEPT_FOR)
    await tally.flush(services.redis)
    totals: Counter[str] = Counter()
    names: dict[str, Row] = {}
    used: defaultdict[tuple[str, str | None], defaultdict[str | None, Counter[str]]]
    used = defaultdict(lambda: defaultdict(Counter))
    async for row, counts in tally.read(services.redis, start, now):
        if combo not in (None, row.combo):
            continue
        if row.end_user is None:
            totals.update(counts)
        if not (row.caller and _has_use(counts)):
            continue
        names[row.caller] = row if counts.get("requests") else names.get(row.caller, row)
        if row.end_user is None:
            used[row.caller, None][row.account].update(counts)
        elif len(used) < _MOST_CALLERS or (row.caller, row.end_user) in used:
            used[row.caller, row.end_user][row.account].update(counts)
            used[row.caller, None][row.account].subtract(counts)
    rows = (_caller(names[caller], end_user, by_account) for (caller, end_user), by_account in used.items())
    callers = sorted(filter(None, rows), key=lambda row: (-row.input_tokens - row.output_tokens, -row.requests))
    span = {"now": now, "since": start // HOUR * HOUR}
    return UsageReport.model_validate({**_in_dollars(totals), **span, "callers": callers})


def _caller(names: Row, end_user: str | None, by_account: dict[str | None, Counter[str]]) -> CallerUsage | None:
    """None for a caller whose requests were all for end users that have rows of their own."""
    left = {account: +counts for account, counts in by_account.items() if _has_use(counts)}
    busiest_first = sorted(left, key=lambda account: -left[account]["requests"])
    accounts = [{"account": account, **_in_dollars(left[account])} for account in busiest_first]
    fields = {**names._asdict(), **_in_dollars(sum(left.values(), Counter[str]())), "end_user": end_user}
    return CallerUsage.model_validate({**fields, "accounts": accounts}) if accounts else None


def _has_use(counts: Mapping[str, int]) -> bool:
    return counts.get("requests", 0) > 0 or counts.get("input_tokens", 0) > 0


def _in_dollars(counts: Counter[str]) -> dict[str, float]:
    summaries = counts["summary_nanodollars"]
    return {**counts, "cost": (counts["nanodollars"] + summaries) / NANO, "summary_cost": summaries / NANO}
