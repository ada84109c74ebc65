"""The commands that give an order. Each holds on every worker, with no restart."""

import click

from litellm_context_relay.cli.client import Proxy, proxy_options
from litellm_context_relay.cli.reports import only_caller, only_combo, print_answer
from litellm_context_relay.cli.terminal import Cell
from litellm_context_relay.core.records import Json


@click.command()
@click.argument("combo")
@click.argument("account", required=False)
@click.option("--session", metavar="ID", help="Move only this session.")
@click.option("--undo", is_flag=True, help="Withdraw the order. Give no ACCOUNT.")
@proxy_options
def use(proxy: Proxy, as_json: bool, combo: str, account: str | None, session: str | None, undo: bool) -> None:
    """Move a combo, or one session of it, to an account.

    ACCOUNT is preferred while it can serve. A history that is too large for it is compacted first.
    """
    if undo == (account is not None):
        raise click.UsageError("Give either an ACCOUNT or --undo, after the COMBO.")
    _confirm(proxy.post("use", combo=combo, account=account, session=session), as_json)


def _account_order(route: str, help_text: str) -> click.Command:
    @click.command(route, help=help_text)
    @click.argument("account")
    @proxy_options
    def order(proxy: Proxy, as_json: bool, account: str) -> None:
        _confirm(proxy.post(route, account=account), as_json)

    return order


reset = _account_order("reset", "Clear an account's cooldown and quota reading.")
disable = _account_order("disable", "Send an account nothing until it is enabled.")
enable = _account_order("enable", "Let a disabled account serve again.")


@click.command()
@click.argument("name", type=click.Choice(["on", "observe", "config"], case_sensitive=False))
@click.option("--combo", metavar="NAME", help="Only this combo. Without it, all, whatever was ordered for each.")
@proxy_options
def mode(proxy: Proxy, as_json: bool, name: str, combo: str | None) -> None:
    """Switch between relaying and only observing.

    With `observe`, LiteLLM routes as stock and the relay reports what it would have done. `config` withdraws the order.
    """
    _confirm(proxy.post("mode", mode=None if name == "config" else name, combo=combo), as_json)


@click.command()
@click.argument("session")
@only_combo
@only_caller
@proxy_options
def forget(proxy: Proxy, as_json: bool, **order: str | None) -> None:
    """Delete all that is stored about a session.

    Without --combo and --caller, this covers every caller and combo that used the id.
    """
    _confirm(proxy.post("forget", **order), as_json)


COMMANDS = (use, reset, disable, enable, mode, forget)


def _confirm(answer: Json, as_json: bool) -> None:
    print_answer(answer, lambda done: [Cell(f"Done: {done['message']}.")], as_json)
