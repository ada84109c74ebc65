"""`context-relay check CONFIG`."""

import json
from pathlib import Path

import click

from litellm_context_relay.accounts.account import Account
from litellm_context_relay.cli.preflight.accounts import quota_source
from litellm_context_relay.cli.preflight.review import Review, review_config
from litellm_context_relay.core.records import Json


@click.command()
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def check(config: Path, as_json: bool) -> None:
    """List the combos of a proxy config, and what is wrong with it.

    The proxy is not started. Run this with the proxy's environment variables. It exits with 1 on an error.
    """
    review = review_config(config)
    if as_json:
        click.echo(json.dumps(_as_json(review), indent=2))
    else:
        for line in _lines(review):
            click.echo("".join(character if character.isprintable() else "?" for character in line))
    if review.findings.errors:
        raise SystemExit(1)


def _as_json(review: Review) -> Json:
    def account(one: Account) -> Json:
        window = {"window": one.window, "window_declared": one.window_declared}
        return {"id": one.id, "model": one.model, **window, "quota": quota_source(one)}

    combos = [{"name": name, "accounts": list(map(account, accounts))} for name, accounts in review.combos.items()]
    findings = review.findings
    return {"combos": combos, "store": review.store, "errors": findings.errors, "warnings": findings.warnings}


def _lines(review: Review) -> list[str]:
    lines = []
    for name, accounts in review.combos.items():
        rows = [("#", "account", "model", "window", "quota")]
        rows += [(str(n), one.id, one.model, _window(one), quota_source(one)) for n, one in enumerate(accounts, 1)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += [f"combo {name}", *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), ""]
    if review.store:
        lines += [f"store: {review.store}", ""]
    findings = review.findings
    lines += [f"error: {text}" for text in findings.errors] + [f"warning: {text}" for text in findings.warnings]
    return [*lines, f"{_count(findings.errors, 'error')}, {_count(findings.warnings, 'warning')}"]


def _window(account: Account) -> str:
    if account.window is None:
        return "unknown"
    return f"{account.window:,}" + ("" if account.window_declared else " (catalogue)")


def _count(found: list[str], noun: str) -> str:
    return f"{len(found)} {noun}{'' if len(found) == 1 else 's'}"
