"""The report: what the relay did in a span of time, and who used the accounts."""

from collections import Counter, defaultdict

from litellm_context_relay.admin.lookup import Combos, find_combo
from litellm_context_relay.admin.views import CallerUsage, UsageReport
from litellm_context_relay.events.tally import HOUR, KEPT_FOR, Row
from litellm_context_relay.relay.services import Services

_DEFAULT_SPAN = 24 * HOUR


async def usage_report(services: Services, combos: Combos, combo: str | None, since: float | None) -> UsageReport:
    """Counts whole hours, by default those of the last day. Raises StoreError."""
    if combo is not None:
        find_combo(combos, combo)
    tally, now = services.reporter.tally, services.clock()
    start = max(now - _DEFAULT_SPAN if since is None else since, now - KEPT_FOR)
    await tally.flush(services.redis)
    totals: Counter[str] = Counter()
    names: dict[str, Row] = {}
    used: defaultdict[str, defaultdict[str | None, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    async for row, counts in tally.read(services.redis, start, now):
        if combo not in (None, row.combo):
            continue
        totals.update(counts)
        if row.caller and (counts.get("requests") or counts.get("input_tokens")):
            names[row.caller] = row if counts.get("requests") else names.get(row.caller, row)
            used[row.caller][row.account].update(counts)
    callers = [_caller(names[caller], by_account) for caller, by_account in used.items()]
    callers.sort(key=lambda caller: (-caller.input_tokens - caller.output_tokens, -caller.requests))
    span = {"now": now, "since": start // HOUR * HOUR}
    cost = totals["summary_nanodollars"] / 1e9
    return UsageReport.model_validate({**totals, **span, "summary_cost": cost, "callers": callers})


def _caller(names: Row, by_account: dict[str | None, Counter[str]]) -> CallerUsage:
    busiest_first = sorted(by_account.items(), key=lambda pair: -pair[1]["requests"])
    accounts = [{"account": account, **counts} for account, counts in busiest_first]
    totals = sum(by_account.values(), Counter[str]())
    return CallerUsage.model_validate({**names._asdict(), **totals, "accounts": accounts})
