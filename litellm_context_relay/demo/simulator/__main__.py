"""Runs the simulator until it is stopped."""

import click
from aiohttp import web

from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.demo.simulator.provider import Provider
from litellm_context_relay.demo.simulator.server import build_app


@click.command()
@click.argument("port", type=click.IntRange(1, 65535))
@click.option("--fast", is_flag=True, help="For benchmarks: keep no log, and guess token counts from length.")
@click.option("--log-limit", type=click.IntRange(0), default=20_000, help="Calls to keep in the log.")
def main(port: int, fast: bool, log_limit: int) -> None:
    """Serve simulated provider accounts on 127.0.0.1:PORT."""
    provider = Provider(lambda text: len(text) // 4, 0) if fast else Provider(load_tokens().count, log_limit)
    web.run_app(
        build_app(provider),
        host="127.0.0.1",
        port=port,
        print=None,
        access_log=None,
        backlog=2048,
        handler_cancellation=True,
        shutdown_timeout=0.1,
    )


main()
