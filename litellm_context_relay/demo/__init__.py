"""The walk-through, and the simulated provider that it and the tests talk to."""


def run(keep: bool, redis_url: str | None) -> int:
    """Shows the walk-through, and gives the exit status: 0 only if the conversation survived."""
    # Imported here because the simulator's process loads this package too, and needs none of it.
    from litellm_context_relay.demo.walkthrough import walk_through

    return walk_through(keep, redis_url)
