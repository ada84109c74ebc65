"""The `context-relay` command. It must start fast, so whatever is heavy is imported by the command that needs it."""

from pathlib import Path

import click

from litellm_context_relay.cli import orders, reports
from litellm_context_relay.cli.login import login
from litellm_context_relay.cli.statusline import statusline


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order given, not by name


@click.command("check")
@click.argument("config", type=click.Path(path_type=Path))
@click.option("--live", is_flag=True, help="Also send each account one tiny request per API. This costs a few tokens.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def check_config(config: Path, live: bool, as_json: bool) -> None:
    """List the combos of a proxy config, and what is wrong with it.

    Your proxy is not started. Run this with the proxy's environment variables. It exits with 1 on an error.
    """
    from litellm_context_relay.cli.check import check

    raise SystemExit(check(config, live, as_json))


@click.command()
@click.option("--keep", is_flag=True, help="Leave the proxy running afterwards, and print the page's address.")
@click.option("--redis-url", metavar="URL", help="Use this Redis in place of the embedded store.")
def demo(keep: bool, redis_url: str | None) -> None:
    """Watch a conversation outlive its accounts, with no API keys."""
    from litellm_context_relay.demo.walkthrough import walk_through

    raise SystemExit(walk_through(keep, redis_url))


@click.group(
    "context-relay",
    cls=_Commands,
    commands=[*reports.COMMANDS, *orders.COMMANDS, statusline, check_config, login, demo],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="litellm-context-relay")
def main() -> None:
    """See and steer the context relay of a LiteLLM proxy.

    Set LITELLM_PROXY_URL to the proxy's address and LITELLM_PROXY_API_KEY to an admin key, or pass --url and --key
    after the command.
    """
