"""Our exceptions."""

from litellm_context_relay.core.records import Failure


class ConfigError(ValueError):
    """The operator's settings cannot be used. The message names the cause and the fix."""


class StoreError(Exception):
    """Redis is down, slow or refusing."""


class UnreadableRequest(Exception):
    """The request is malformed or past our limits, so it is routed but never rewritten."""

    def __init__(self, reason: str, tokens: int | None = None) -> None:
        super().__init__(reason)
        self.tokens = tokens
        """The least that it can count, where it is past a limit on size."""


class SummaryFailed(Exception):
    """A summary model gave no usable answer."""

    def __init__(self, reason: str, failure: Failure | None = None) -> None:
        super().__init__(reason)
        self.failure = failure


class CannotFit(Exception):
    """The parts of a request that must stay are larger than the window."""

    def __init__(self, tokens: int) -> None:
        super().__init__(f"{tokens} tokens must stay")
        self.tokens = tokens
