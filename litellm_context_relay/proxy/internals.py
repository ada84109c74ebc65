"""The LiteLLM internals that we rely on, checked at start so that a release that lacks one fails loudly."""

import functools
import inspect
from collections.abc import Callable
from importlib import import_module, metadata
from importlib.util import find_spec
from typing import Any

from litellm_context_relay.core.errors import ConfigError

WORKS_WITH = "1.108, 1.109 and 1.114"

Names = dict[str, tuple[str, ...]]
"""Dotted names, by module."""

_OLD_GROUPS = "litellm.router_utils.routing_groups"
ROUTING_GROUPS = _OLD_GROUPS if find_spec(_OLD_GROUPS) else "litellm.litellm_core_utils.routing_groups"

WITH_ANY_ROUTER: Names = {
    ROUTING_GROUPS: ("VALID_ROUTING_STRATEGIES",),
    "litellm.router_utils.pre_call_checks.deployment_affinity_check": ("DeploymentAffinityCheck",),
    "litellm.router_utils.pre_call_checks.encrypted_content_affinity_check": ("EncryptedContentAffinityCheck",),
    "litellm.router_utils.pre_call_checks.prompt_caching_deployment_check": ("PromptCachingDeploymentCheck",),
    "litellm.integrations.custom_guardrail": ("is_guardrail_intervention",),
    "litellm.llms.custom_httpx.http_handler": ("AsyncHTTPHandler.post",),
    "litellm.llms.anthropic.pass_through.utils": ("proxy_sub_call_metadata", "proxy_sub_call_logging_kwargs"),
    "litellm.llms.anthropic.pass_through.caller_model_checks": ("caller_model_verdict",),
    "litellm.llms.chatgpt.authenticator": (
        "Authenticator.get_access_token",
        "Authenticator.get_account_id",
        "Authenticator._ensure_token_dir",
        "CHATGPT_OAUTH_TOKEN_URL",
    ),
    "litellm.llms.chatgpt.chat.transformation": (
        "ChatGPTConfig._get_openai_compatible_provider_info",
        "ChatGPTConfig.post_stream_processing",
    ),
    "litellm.llms.chatgpt.chat.streaming_utils": ("ChatGPTToolCallNormalizer._normalize",),
    "litellm.llms.chatgpt.responses.transformation": ("ChatGPTResponsesAPIConfig.transform_responses_api_request",),
    "litellm.proxy.health_check": ("_run_model_health_check",),
    "litellm._redis": ("_get_redis_client_logic", "_credential_provider_auth_kwargs"),
    "litellm.proxy.proxy_server": ("app.middleware_stack", "llm_router", "proxy_shutdown_event"),
}


def check(for_the_router: Names) -> None:
    relied_on = (*for_the_router.items(), *WITH_ANY_ROUTER.items())
    if missing := [f"{module}.{name}" for module, names in relied_on for name in names if not _has(module, name)]:
        raise ConfigError(
            f"context-relay cannot run on LiteLLM {metadata.version('litellm')}, which lacks {', '.join(missing)}. "
            f"It works with LiteLLM {WORKS_WITH}: install one of those, or a newer litellm-context-relay."
        )


def _has(module: str, name: str) -> bool:
    try:
        functools.reduce(getattr, name.split("."), import_module(module))
    except (ImportError, AttributeError):
        return False
    return True


def wrap(owner: Any, name: str, around: Callable[..., Any]) -> None:
    """Replaces `owner.name` with a function that calls `around(the original, ...)`."""
    stock = getattr(owner, name)

    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        return await around(stock, *args, **kwargs)

    def calling(*args: Any, **kwargs: Any) -> Any:
        return around(stock, *args, **kwargs)

    wrapper: Any = functools.wraps(stock)(awaiting if inspect.iscoroutinefunction(stock) else calling)
    # The proxy keeps only those router_settings that it finds in the constructor's signature.
    wrapper.__signature__ = inspect.signature(stock)
    setattr(owner, name, wrapper)
