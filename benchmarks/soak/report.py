"""What a soak prints at its end."""

import statistics

from benchmarks.soak.findings import Check

PROXIES = ("stock", "steady worker", "restarted worker")
_MOST_OVER_STOCK, _MOST_GROWTH = 120, 5
_LONG_ENOUGH = 10 * 60
"""Seconds. Before this, caches are still filling."""


def print_findings(findings):
    for title, counts in (("Seen", findings.seen), ("Faults", findings.faults), ("Excused", findings.excused)):
        print(f"\n{title}")
        for name, count in counts.most_common():
            print(f"{count:8}  {name}")
    print("\nChecks")
    for check in Check:
        broken = findings.broken.get(check)
        print(f"  BROKEN  {check.value} ({len(broken)} times)" if broken else f"    held  {check.value}")


def print_memory(samples, seconds):
    """`samples` are megabytes under the names in PROXIES."""
    quarters = {name: _quarters(series) for name, series in samples.items()}
    print("\nResident memory in MB, the median of each quarter of the run")
    for name, medians in quarters.items():
        print("".join(f"{median:8.0f}" for median in medians), "", name)
    stock, steady = (quarters[name] for name in PROXIES[:2])
    over = steady[3] - stock[3]
    growth = over - (steady[2] - stock[2])
    flat = "too short a run to say" if seconds < _LONG_ENOUGH else "flat" if growth <= _MOST_GROWTH else "NOT FLAT"
    print(
        f"  over stock: {over:.0f} MB (at most {_MOST_OVER_STOCK}): {'met' if over <= _MOST_OVER_STOCK else 'MISSED'}"
    )
    print(f"  growth over stock's in the last quarter: {growth:+.1f} MB (at most {_MOST_GROWTH}): {flat}")


def _quarters(series):
    size = len(series)
    return [statistics.median(series[size * n // 4 : size * (n + 1) // 4] or series) for n in range(4)]
