"""Asking LiteLLM which deployments the operator's rules allow.

While we ask, the filters that make our own choices for us are switched off. Those are the order; the cooldown, since
one left from observe mode would hide an account that `reset` could not bring back; the size check; and affinity.
"""

from collections.abc import Awaitable
from typing import Any

from litellm_context_relay.core.records import Json
from litellm_context_relay.proxy import state
from litellm_context_relay.proxy.calling.attempt import Stock

CODING_ERRORS = (AssertionError, AttributeError, ImportError, LookupError, NameError, TypeError)
"""LiteLLM never answers with these. One means a mistake of ours, or a Router that has changed."""


async def none_if_refused(allowed: Awaitable[list[Json]]) -> list[Json]:
    """The deployments, or none where LiteLLM refuses. It does so with errors of many types, a bare ValueError too."""
    try:
        return await allowed
    except CODING_ERRORS:
        raise
    except Exception:
        return []


async def skip_affinity(stock: Stock, check: Any, /, **kwargs: Any) -> Any:
    """Keeps an affinity check from narrowing the list to one account, which may be the one that is out."""
    return kwargs["healthy_deployments"] if state.step().listing else await stock(check, **kwargs)
