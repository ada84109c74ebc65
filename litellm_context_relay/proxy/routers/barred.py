"""Keeps LiteLLM's own routing off accounts that are disabled or in their reserve.

LiteLLM picks the account itself for a request that names another strategy, and for a token count.
"""

from collections.abc import Collection, Set

from litellm_context_relay.proxy import scope
from litellm_context_relay.proxy.routers import listing


def bar(accounts: Collection[str]) -> None:
    """From now on LiteLLM picks none of these for this request, nor for its retries and fallbacks."""
    if accounts:
        scope.current_or_new().barred.update(accounts)


def current() -> Set[str]:
    """The accounts to leave out. None while we list them ourselves, since the relay gives each its own reason."""
    request = scope.current()
    return request.barred if request and not listing.is_under_way() else frozenset()
