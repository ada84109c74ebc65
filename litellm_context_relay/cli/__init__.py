"""The `context-relay` command. It must start fast, so whatever is heavy is imported by the command that needs it."""

from importlib import import_module

import click

from litellm_context_relay.cli import orders, reports
from litellm_context_relay.cli.statusline import statusline

_LOADED_ON_USE = {
    "check": "List the combos of a proxy config, and what is wrong with it.",
    "login": "Sign in to a ChatGPT account and keep its tokens in DIR.",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order given, not by name

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if name in _LOADED_ON_USE:
            command = getattr(import_module(f"{__name__}.{name}"), name)
        return name, command, rest


@click.command()
@click.option("--keep", is_flag=True, help="Leave the proxy running afterwards, and print the page's address.")
@click.option("--redis-url", metavar="URL", help="Use this Redis in place of the embedded store.")
def demo(keep: bool, redis_url: str | None) -> None:
    """Watch a conversation outlive its accounts, with no API keys."""
    from litellm_context_relay.demo import run

    raise SystemExit(run(keep, redis_url))


@click.group(
    "context-relay",
    cls=_Commands,
    commands=[
        *reports.COMMANDS,
        *orders.COMMANDS,
        statusline,
        *(click.Command(name, help=text) for name, text in _LOADED_ON_USE.items()),
        demo,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="litellm-context-relay")
def main() -> None:
    """See and steer the context relay of a LiteLLM proxy.

    Set LITELLM_PROXY_URL to the proxy's address and LITELLM_PROXY_API_KEY to an admin key, or pass --url and --key
    after the command.
    """
