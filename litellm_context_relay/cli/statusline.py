"""`context-relay statusline`: one line about the user's own session, for a status line or a shell prompt."""

import json
import os
import select
import sys
from contextlib import suppress

import click

from litellm_context_relay.cli.client import DEFAULT_URL, KEY_VARIABLE, URL_VARIABLE, Proxy, ProxyError, base_url
from litellm_context_relay.cli.terminal import printable, until
from litellm_context_relay.core.records import Json

_TIMEOUT = 1
_WAIT_FOR_INPUT = 0.2
_CLIENT_URL, _CLIENT_KEYS = "ANTHROPIC_BASE_URL", ("ANTHROPIC_AUTH_TOKEN", "ANTHROPIC_API_KEY")
_WORTH_SHOWING = 0.5
"""The share of its quota from which an account's use is part of the line."""


@click.command()
@click.option("--session", metavar="ID", help="By default Claude Code's, from standard input, else your newest.")
@click.option("--url", metavar="URL", help=f"The proxy. By default {URL_VARIABLE}, else {_CLIENT_URL}.")
@click.option("--key", metavar="KEY", help=f"Your own key. By default Claude Code's for that URL, else {KEY_VARIABLE}.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--verbose", "-v", is_flag=True, help="When there is no line, say why and exit with status 1.")
def statusline(session: str | None, url: str | None, key: str | None, as_json: bool, verbose: bool) -> None:
    """Print one line about your own session.

    It needs no admin key. If the proxy is away or does not know the session, it prints nothing.
    """
    url = url or os.environ.get(URL_VARIABLE) or os.environ.get(_CLIENT_URL) or DEFAULT_URL
    try:
        proxy = Proxy(url, key or _key_for(url), _TIMEOUT)
        own = proxy.get("me", **({"session": session} if session else _query_on_stdin()))
    except ProxyError:
        if verbose:
            raise
        return
    if "account" in own:
        text = json.dumps(own, indent=2) if as_json else printable(line(own))
        click.echo(text.encode(sys.stdout.encoding or "utf-8", "replace"))


def line(own: Json) -> str:
    """Such as `local · qwen3-coder · 32k · shortened from 96k · work back in 2h`."""
    waiting, used = own["waiting_for"], own["used"] or 0
    parts = [
        own["label"] or ("fallback" if "fallback" in own["actions"] else "no account"),
        own["model"] and own["model"].rpartition("/")[2],
        own["window"] and _tokens(own["window"]),
        f"{used:.0%} used" if used >= _WORTH_SHOWING else None,
        own["tokens_after"] and f"shortened from {_tokens(own['tokens_before'])}",
        waiting and f"{waiting['label']} back {until(waiting['back_at'], own['now'])}",
    ]
    return " · ".join(filter(None, parts))


def _tokens(count: int) -> str:
    if count >= 1_000_000:
        return f"{count / 1_000_000:.1f}M".replace(".0M", "M")
    return f"{count // 1000}k" if count >= 1000 else str(count)


def _key_for(url: str) -> str:
    """Claude Code's key may be Anthropic's own, so it goes only to the address that Claude Code sends it to."""
    with suppress(ProxyError):
        if base_url(os.environ.get(_CLIENT_URL, "")) == base_url(url):
            return next(filter(None, map(os.environ.get, (*_CLIENT_KEYS, KEY_VARIABLE))), "")
    return os.environ.get(KEY_VARIABLE, "")


def _query_on_stdin() -> Json:
    """Claude Code writes its session and model there, as JSON. A pipe that stays silent must not hold a prompt up."""
    received = b""
    with suppress(OSError, ValueError, AttributeError):
        while not sys.stdin.isatty() and select.select([sys.stdin], [], [], _WAIT_FOR_INPUT)[0]:
            chunk = os.read(sys.stdin.fileno(), 65536)
            received += chunk
            if not chunk or len(received) > 1_000_000:
                break
        sent = json.loads(received)
        return {"session": sent.get("session_id"), "combo": (sent.get("model") or {}).get("id")}
    return {}
