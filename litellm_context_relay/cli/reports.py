"""The commands that only read."""

import json
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime

import click

from litellm_context_relay.cli import layouts
from litellm_context_relay.cli.client import Proxy, ProxyError, proxy_options
from litellm_context_relay.cli.terminal import Cell, Piece, render, show
from litellm_context_relay.core.records import Json

_WATCH_EVERY = 2


def _local_time(_context: click.Context, _option: click.Parameter, text: str | None) -> str | None:
    """Gives a time that names no zone this machine's, which the proxy cannot know. An age is passed on as it is."""
    with suppress(ValueError, OverflowError):
        if text and (clock := re.fullmatch(r"(\d\d?):(\d\d)", text.strip())):
            now = datetime.now()
            today = now.replace(hour=int(clock[1]), minute=int(clock[2]), second=0, microsecond=0)
            return today.astimezone().isoformat()
        if text and "-" in text:
            return datetime.fromisoformat(text.strip()).astimezone().isoformat()
    return text


_TIME_HELP = "From this time on: 14:05 (today), 2030-01-31, or an age such as 2h."
_since = click.option("--since", metavar="TIME", callback=_local_time, help=_TIME_HELP)
only_combo = click.option("--combo", metavar="NAME", help="Only this combo.")
only_caller = click.option("--caller", metavar="ID", help="Only this caller, as `sessions` lists it.")
_end_user = click.option("--end-user", metavar="ID", help="Only this end user, whom an app names in its requests.")
_session = click.option("--session", metavar="ID", help="Only this session.")
_limit = click.option(
    "--limit", "-n", metavar="N", type=click.IntRange(1), default=20, show_default=True, help="At most this many."
)


@click.command()
@only_combo
@click.option("--watch", "-w", is_flag=True, help=f"Repeat every {_WATCH_EVERY} seconds, until Ctrl-C.")
@proxy_options
def status(proxy: Proxy, as_json: bool, combo: str | None, watch: bool) -> None:
    """Show each account's state, quota and reset time."""
    first = proxy.get("status", combo=combo)
    if not watch:
        print_answer(first, layouts.status, as_json)
        return
    with suppress(KeyboardInterrupt):
        _watch(_polled(first, lambda: proxy.get("status", combo=combo)), as_json)


@click.command()
@click.argument("session")
@only_combo
@only_caller
@_end_user
@proxy_options
def explain(proxy: Proxy, as_json: bool, **query: str | None) -> None:
    """Show why a session's last request went where it did.

    SESSION is the id that its client sends, or the name that `events` shows. If several conversations have it,
    the newest is shown.
    """
    print_answer(proxy.get("explain", **query), layouts.explain, as_json)


@click.command()
@only_combo
@_session
@only_caller
@_end_user
@click.option("--call-id", metavar="ID", help="Only the request with this x-litellm-call-id.")
@click.option("--key-alias", metavar="NAME", help="Only requests of the key with this alias.")
@click.option("--user", metavar="ID", help="Only the requests of this user or end user.")
@click.option("--team", metavar="NAME", help="Only this team's requests, by its id or alias.")
@_since
@click.option("--until", metavar="TIME", callback=_local_time, help="Up to this time.")
@_limit
@proxy_options
def events(proxy: Proxy, as_json: bool, limit: int, **filters: str | None) -> None:
    """List recent moves, handoffs, compactions, errors and orders.

    The newest comes first. A first request on which nothing happened is listed only if you name its session, call id
    or sender; later ones of that kind are not kept.
    """
    print_answer(proxy.listing("events", limit, **filters), layouts.events, as_json)


@click.command()
@only_combo
@_session
@_limit
@proxy_options
def handoffs(proxy: Proxy, as_json: bool, limit: int, combo: str | None, session: str | None) -> None:
    """List the handoffs that wait for a move.

    They summarise users' conversations.
    """
    print_answer(proxy.listing("handoffs", limit, combo=combo, session=session), layouts.handoffs, as_json)


@click.command()
@only_combo
@click.option(
    "--search", metavar="TEXT", help="Part of a session id, combo, account, key alias, user, end user or team."
)
@_limit
@proxy_options
def sessions(proxy: Proxy, as_json: bool, limit: int, combo: str | None, search: str | None) -> None:
    """List the last day's sessions, with their accounts and orders."""
    print_answer(proxy.listing("sessions", limit, combo=combo, search=search), layouts.sessions, as_json)


@click.command()
@only_combo
@_since
@proxy_options
def report(proxy: Proxy, as_json: bool, combo: str | None, since: str | None) -> None:
    """Show what the relay did, who used the accounts, and what that cost.

    It counts whole hours: those of the last day, or with --since of up to 30 days.
    """
    print_answer(proxy.get("report", combo=combo, since=since), layouts.report, as_json)


COMMANDS = (status, explain, events, handoffs, sessions, report)


def print_answer(answer: Json, layout: Callable[[Json], list[Piece]], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(answer, indent=2))
    else:
        show(layout(answer))


def _polled(first: Json, fetch: Callable[[], Json]) -> Iterator[Json]:
    """An answer every few seconds. An error is one more answer, so that a watch outlives a restart of the proxy."""
    yield first
    while True:
        time.sleep(_WATCH_EVERY)
        try:
            yield fetch()
        except ProxyError as problem:
            yield {"error": problem.message}


def _watch(answers: Iterator[Json], as_json: bool) -> None:
    def layout(answer: Json) -> list[Piece]:
        return [Cell(answer["error"], "bold red")] if "error" in answer else layouts.status(answer)

    if as_json:
        for answer in answers:
            click.echo(json.dumps(answer))
    elif not sys.stdout.isatty():
        for answer in answers:
            show([*layout(answer), Cell("")])
    else:
        from rich.live import Live

        with Live(auto_refresh=False) as live:
            for answer in answers:
                live.update(render(layout(answer), live.console.width), refresh=True)
