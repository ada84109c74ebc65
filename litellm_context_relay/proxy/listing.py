"""While we ask LiteLLM which deployments the operator's rules allow, the choices that are ours to make stay open.

Those are the order; the cooldown, since one left from observe mode would hide an account that `reset` could not
bring back; the size check, whose place the fit gate takes; and affinity.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from litellm.router_utils.pre_call_checks.deployment_affinity_check import DeploymentAffinityCheck
from litellm.router_utils.pre_call_checks.encrypted_content_affinity_check import EncryptedContentAffinityCheck
from litellm.router_utils.pre_call_checks.prompt_caching_deployment_check import PromptCachingDeploymentCheck

from litellm_context_relay.proxy.attempt import Stock
from litellm_context_relay.proxy.internals import wrap

_listing: ContextVar[bool] = ContextVar("context_relay_listing", default=False)


def install() -> None:
    for check in (DeploymentAffinityCheck, EncryptedContentAffinityCheck, PromptCachingDeploymentCheck):
        wrap(check, "async_filter_deployments", _no_affinity)


@contextmanager
def choices_left_open() -> Iterator[None]:
    token = _listing.set(True)
    try:
        yield
    finally:
        _listing.reset(token)


def is_under_way() -> bool:
    return _listing.get()


async def _no_affinity(stock: Stock, check: Any, /, **kwargs: Any) -> Any:
    """These narrow the list to one account, which may be the one that is out."""
    return kwargs["healthy_deployments"] if _listing.get() else await stock(check, **kwargs)
