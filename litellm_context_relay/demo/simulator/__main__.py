"""Runs the simulator until it is stopped."""

import click
from aiohttp import web

from litellm_context_relay.core.tokens import load_tokens
from litellm_context_relay.demo.simulator.provider import Provider
from litellm_context_relay.demo.simulator.server import build_app


@click.command()
@click.argument("port", type=click.IntRange(1, 65535))
def main(port: int) -> None:
    """Serve simulated provider accounts on 127.0.0.1:PORT."""
    web.run_app(
        build_app(Provider(load_tokens().count)),
        host="127.0.0.1",
        port=port,
        print=None,
        access_log=None,
        backlog=2048,
        handler_cancellation=True,
        shutdown_timeout=0.1,
    )


main()
