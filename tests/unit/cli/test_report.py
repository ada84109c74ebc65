import pytest

from litellm_context_relay.admin.usage import UsageReport
from litellm_context_relay.cli import layouts
from litellm_context_relay.cli.terminal import plain


@pytest.mark.parametrize(("cost", "shown"), [(0, "$0.00"), (0.0000421, "$0.000042"), (1234.5, "$1,234.50")])
def test_the_report_prints_cost_cache_and_end_users(cost, shown):
    sender = {"caller": "d", "key_alias": "app", "user": None, "team": None, "team_alias": None, "end_user": "ida"}
    used = {"requests": 2, "input_tokens": 9000, "output_tokens": 5, "cost": cost}
    callers = [sender | {"accounts": [used | {"account": "work"}]}]
    report = UsageReport(now=3600, since=0, cached_tokens=4000, cold_tokens=1500, callers=callers, **used)
    lines = [" ".join(line.split()) for line in plain(layouts.report(report.model_dump(mode="json"))).splitlines()]
    assert lines[1].startswith(f"Cost: {shown},") and "4,000 were cached and 1,500 were read afresh" in lines[2]
    assert lines[-1] == f"ida via app work 2 9,000 5 {shown}"
