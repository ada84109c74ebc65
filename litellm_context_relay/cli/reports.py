"""The commands that only read."""

import json
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime

import click

from litellm_context_relay.cli import layouts
from litellm_context_relay.cli.client import Proxy, ProxyError, proxy_options
from litellm_context_relay.cli.terminal import Block, Cell, on_terminal, render, show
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


_since = click.option(
    "--since",
    metavar="TIME",
    callback=_local_time,
    help="From this time on: 14:05 (today), 2030-01-31, or an age such as 2h.",
)
_combo = click.option("--combo", metavar="NAME", help="Only this combo.")
_session = click.option("--session", metavar="ID", help="Only this session.")
_limit = click.option(
    "--limit", "-n", metavar="N", type=click.IntRange(1), default=20, show_default=True, help="At most this many."
)


@click.command()
@_combo
@click.option("--watch", "-w", is_flag=True, help=f"Repeat every {_WATCH_EVERY} seconds, until Ctrl-C.")
@proxy_options
def status(proxy: Proxy, as_json: bool, combo: str | None, watch: bool) -> None:
    """Show each account's state, quota and reset time."""
    first = proxy.get("status", combo=combo)
    if not watch:
        _print(first, layouts.status, as_json)
        return
    with suppress(KeyboardInterrupt):
        _watch(_polled(first, lambda: proxy.get("status", combo=combo)), as_json)


@click.command()
@click.argument("session")
@proxy_options
def explain(proxy: Proxy, as_json: bool, session: str) -> None:
    """Show why a session's last request went where it did.

    SESSION is the id that its client sends, or the name that `events` shows.
    """
    _print(proxy.get("explain", session=session), layouts.explain, as_json)


@click.command()
@_combo
@_session
@click.option("--call-id", metavar="ID", help="Only the request with this x-litellm-call-id.")
@click.option("--key-alias", metavar="NAME", help="Only requests of the key with this alias.")
@click.option("--user", metavar="ID", help="Only this user's requests.")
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
    _print(proxy.listing("events", limit, **filters), layouts.events, as_json)


@click.command()
@_combo
@_session
@_limit
@proxy_options
def handoffs(proxy: Proxy, as_json: bool, limit: int, combo: str | None, session: str | None) -> None:
    """List the handoffs that wait for a move.

    They summarise users' conversations.
    """
    _print(proxy.listing("handoffs", limit, combo=combo, session=session), layouts.handoffs, as_json)


@click.command()
@_combo
@click.option("--search", metavar="TEXT", help="Part of a session id, key alias, user or team.")
@_limit
@proxy_options
def sessions(proxy: Proxy, as_json: bool, limit: int, combo: str | None, search: str | None) -> None:
    """List the last day's sessions, with their accounts and orders."""
    _print(proxy.listing("sessions", limit, combo=combo, search=search), layouts.sessions, as_json)


@click.command()
@_combo
@_since
@proxy_options
def report(proxy: Proxy, as_json: bool, combo: str | None, since: str | None) -> None:
    """Show what the relay did, and who used the accounts.

    It counts whole hours: those of the last day, or with --since of up to 30 days.
    """
    _print(proxy.get("report", combo=combo, since=since), layouts.report, as_json)


COMMANDS = (status, explain, events, handoffs, sessions, report)


def _print(answer: Json, layout: Callable[[Json], list[Block]], as_json: bool) -> None:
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
    def layout(answer: Json) -> list[Block]:
        return [Cell(answer["error"], "bold red")] if "error" in answer else layouts.status(answer)

    if as_json:
        for answer in answers:
            click.echo(json.dumps(answer))
    elif not on_terminal():
        for answer in answers:
            show([*layout(answer), Cell("")])
    else:
        from rich.live import Live

        with Live(auto_refresh=False) as live:
            for answer in answers:
                live.update(render(layout(answer), live.console.width), refresh=True)
