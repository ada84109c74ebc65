"""`context-relay check CONFIG [--live]`."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import click

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.cli.preflight.accounts import quota_source
from litellm_context_relay.cli.preflight.live import APIS, LiveResult, can_be_probed, probe_accounts
from litellm_context_relay.cli.preflight.review import Review, review_config
from litellm_context_relay.cli.terminal import aligned, printable
from litellm_context_relay.core.durations import describe
from litellm_context_relay.core.processes import StartError
from litellm_context_relay.core.records import Json


def check(config: Path, live: bool, as_json: bool) -> int:
    """Prints the report, and gives the exit status."""
    review = review_config(config)
    results = _check_live(review) if live else []
    if as_json:
        click.echo(json.dumps(_as_json(review) | ({"live": list(map(asdict, results))} if live else {}), indent=2))
    else:
        click.echo("\n".join(map(printable, _lines(review, results))))
    return 1 if review.findings.errors else 0


def _check_live(review: Review) -> list[LiveResult]:
    """Probes the accounts, and adds what does not work, with its fix, to the findings."""
    findings, accounts = review.findings, list(filter(can_be_probed, review.accounts.values()))
    if findings.errors:
        findings.warn("no account was tried, because the config has errors")
        return []
    for account in review.accounts.values():
        if account not in accounts:
            findings.warn(f"account {account.id}: not tried, because it is a wildcard or no chat model")
    if not accounts:
        return []
    notice = f"Sending {len(accounts) * len(APIS)} tiny requests to your providers. This costs a few tokens for each."
    click.echo(notice, err=True)
    try:
        results = probe_accounts(review, accounts)
    except StartError:  # Its text is the proxy's output, which may quote a key.
        findings.error("a proxy with these accounts did not start; `litellm --config` on this file shows why")
        return []
    for result in results:
        for probe in filter(lambda probe: probe.fix, result.probes.values()):
            apis = ", ".join(api for api, other in result.probes.items() if other == probe)
            report = findings.warn if probe.works else findings.error
            report(f"account {result.account} ({apis}): {(probe.detail or probe.outcome).rstrip('.')}; {probe.fix}")
    return results


def _as_json(review: Review) -> Json:
    def account(one: Account) -> Json:
        window = {"window": one.window, "window_declared": one.window_declared}
        return {"id": one.id, "model": one.model, **window, "quota": quota_source(one)}

    combos = [{"name": name, "accounts": list(map(account, accounts))} for name, accounts in review.combos.items()]
    findings = review.findings
    return {"combos": combos, "store": review.store, "errors": findings.errors, "warnings": findings.warnings}


def _lines(review: Review, results: list[LiveResult]) -> list[str]:
    lines = []
    for name, accounts in review.combos.items():
        rows = [(str(n), one.id, one.model, _window(one), quota_source(one)) for n, one in enumerate(accounts, 1)]
        lines += _table(f"combo {name}", [("#", "account", "model", "window", "quota"), *rows])
    if results:
        seen = [(one.account, *(one.probes[api].outcome for api in APIS), _quota_seen(one)) for one in results]
        lines += _table("live", [("account", *APIS, "quota seen"), *seen])
    if review.store:
        lines += [f"store: {review.store}", ""]
    findings = review.findings
    lines += [f"error: {text}" for text in findings.errors] + [f"warning: {text}" for text in findings.warnings]
    return [*lines, f"{_count(findings.errors, 'error')}, {_count(findings.warnings, 'warning')}"]


def _table(title: str, rows: Sequence[Sequence[str]]) -> list[str]:
    return [title, *(f"  {line}" for line in aligned(rows)), ""]


def _quota_seen(result: LiveResult) -> str:
    if result.used is None:
        return "none"
    if result.resets_at is None:
        return f"{result.used:.0%} used"
    left = datetime.fromisoformat(result.resets_at) - datetime.now(UTC)
    return f"{result.used:.0%} used, resets in {describe(left.total_seconds())}"


def _window(account: Account) -> str:
    if account.window is None:
        return "unknown"
    return f"{account.window:,}" + ("" if account.window_declared else " (catalogue)")


def _count(found: list[str], noun: str) -> str:
    return f"{len(found)} {noun}{'' if len(found) == 1 else 's'}"
